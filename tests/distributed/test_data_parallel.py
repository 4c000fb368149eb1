"""DDP and FSDP2 on two gloo ranks. Run as a module, this file is one rank."""

import sys

import pytest
import torch
import torch.distributed as dist
from torch import nn

import shmoe
from tests.parity import assert_close, gradients
from tests.torchrun import leave, torchrun

CAN_SHARD = hasattr(torch.cpu.Stream, "record_event")  # torch 2.6's FSDP2 needs it, and lacks it


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.moe, self.head = shmoe.SwitchMoE(8, 12, 4), shmoe.HurdleHead(8)
        with torch.no_grad():
            self.moe.router_weight[:2, 0] = torch.tensor([1, -1])

    def forward(self, x, target):
        y = self.moe(x[None])
        y += x  # in place, on the output that FSDP2 has hooked
        return self.head.loss(y[0], target)


def losses_of_rank(forward, network, rank):
    """Each rank's tokens all go to an expert that the other rank never uses."""
    generator = torch.Generator().manual_seed(rank)
    x = 0.3 * torch.randn(20, 8, generator=generator)
    x[:, 0] = 2 - 4 * rank
    with shmoe.collect_routing() as calls:
        loss = forward(x, torch.arange(20) % 3)
    return loss, 0.5 * shmoe.balance_loss(network) + 0.2 * calls.z_loss


@pytest.mark.distributed
def test_gradients_match_one_process(tmp_path):
    torchrun(__name__, tmp_path / "gradients.pt")
    network = Network()
    (sum(sum(losses_of_rank(network, network, rank)) for rank in range(2)) / 2).backward()
    assert network.moe.down_proj.grad.flatten(1).any(1).tolist() == [True, True, False, False]
    results = torch.load(tmp_path / "gradients.pt")
    assert_close(results["ddp"], gradients(network))
    if CAN_SHARD:
        assert_close(results["fsdp"], gradients(network))
        assert_close(results["apart"], gradients(network))


def gathered(network):
    return {name: grad.full_tensor() for name, grad in gradients(network).items()}


def main():
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo")
    plain, sharded = Network(), Network()
    mesh = dist.init_device_mesh("cpu", (2,))
    for module in (sharded.moe, sharded) * CAN_SHARD:
        fully_shard(module, mesh=mesh)
    for forward, network in (
        (nn.parallel.DistributedDataParallel(plain), plain),
        *[(sharded, sharded)] * CAN_SHARD,
    ):
        for _ in range(2):  # an unused parameter would fail the second step
            network.zero_grad()
            sum(losses_of_rank(forward, network, dist.get_rank())).backward()
    whole = CAN_SHARD and gathered(sharded)
    apart = None
    if CAN_SHARD:  # the router's losses first, in a backward pass of their own
        sharded.zero_grad()
        for loss in reversed(losses_of_rank(sharded, sharded, dist.get_rank())):
            loss.backward(retain_graph=True)
        apart = gathered(sharded)
    if dist.get_rank() == 0:
        torch.save({"ddp": gradients(plain), "fsdp": whole, "apart": apart}, sys.argv[1])
    leave()


if __name__ == "__main__":
    main()
