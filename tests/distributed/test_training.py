"""A small language model on several ranks, against the same model in one process."""

import re

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import torch.nn.functional as F
from torch import nn
from torch.distributed import pipelining
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.utils.checkpoint import checkpoint

import shmoe
from tests.distributed.ranks import on_ranks, whole
from tests.integration.test_docs import ROOT, examples, needs_ranks
from tests.layer.test_choices import GROUPED
from tests.parity import BOUNDS, assert_close, gradients
from tests.torchrun import torchrun

pytestmark = [
    pytest.mark.distributed,
    pytest.mark.skipif(torch.__version__ < "2.13", reason="docs/distributed.md asks for 2.13"),
]

D, WORDS, PARTS, STEPS, SAVED_AT = 16, 32, 4, 50, 35
OPTIONS = GROUPED | {
    "num_groups": 2,
    "top_groups": 1,
    "bias_rate": 0.01,
    "switch_weight": 0.01,
    "z_weight": 0.001,
}


class Block(nn.Module):
    def __init__(self, experts=8):
        super().__init__()
        self.qkv, self.norm = nn.Linear(D, 3 * D, bias=False), nn.RMSNorm(D)
        self.moe = shmoe.SwitchMoE(D, 12, experts, **OPTIONS)

    def forward(self, x):
        x = x + F.scaled_dot_product_attention(*self.qkv(x).chunk(3, -1), is_causal=True)
        return x + self.moe(self.norm(x))


class Model(nn.Module):
    def __init__(self, experts=8):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.head = nn.Embedding(WORDS, D), nn.Linear(D, WORDS)
        self.blocks = nn.ModuleList(Block(experts) for _ in range(2))

    def forward(self, text):
        x = self.embedding(text[:, :-1])
        for block in self.blocks:
            x = checkpoint(block, x, use_reentrant=False)
        return (
            F.cross_entropy(self.head(x).flatten(0, 1), text[:, 1:].flatten(), reduction="sum") / 24
        )


def backward(model, step, parts, scale=lambda loss: loss):
    """A step's text has four parts, of 0 to 3 rows. It gives the mean of these parts' losses."""
    total = 0
    for part in parts:
        generator = torch.Generator().manual_seed(PARTS * step + part)
        starts = torch.randint(WORDS, ((step + part) % 4, 1), generator=generator)
        loss = model((starts + 3 * torch.arange(13)) % WORDS) / len(parts)
        with shmoe.scale_router_losses(1 / len(parts)):
            scale(loss).backward()
        total += loss.detach()
    return total


def new_optimizer(model):
    return torch.optim.AdamW(model.parameters(), 3e-3, eps=1e-4)


def train(model, optimizer, steps, parts=range(PARTS)):
    losses = []
    for step in steps:
        losses.append(backward(model, step, parts))
        optimizer.step(), optimizer.zero_grad()
        shmoe.update_routing_bias(model)
    return torch.stack(losses)


def own_parts():
    return range(dist.get_rank(), PARTS, dist.get_world_size())


def sharded(model, *shape, **options):
    """The last size is that of the experts' dimension."""
    names = ("replicas", "dp", "ep")[-len(shape) :]
    mesh = dist.init_device_mesh("cpu", shape, mesh_dim_names=names)
    shmoe.expert_parallel(model, mesh["ep"])
    options["mesh"] = dist.init_device_mesh("cpu", (dist.get_world_size(),))
    for module in (*model.blocks, model):
        fully_shard(module, shard_placement_fn=shmoe.expert_placement(mesh[names[:-1]]), **options)
    return model


def mean_gradients_on_every_mesh(_):
    """Five experts do not divide between two ranks, so FSDP cuts their rows."""
    for experts, shape in ((12, (2, 2)), (10, (2, 2)), (12, (1, 4)), (10, (4, 1)), (8, (2, 1, 2))):
        plain, model = Model(experts), sharded(Model(experts), *shape)
        backward(plain, 0, range(PARTS)), backward(model, 0, own_parts())
        assert_close(whole(gradients(model)), gradients(plain))


def weights_that_are_gathered_in_bfloat16(_):
    policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32)
    plain, model = Model().bfloat16(), sharded(Model(), 2, 2, mp_policy=policy)
    backward(plain, 0, range(PARTS)), backward(model, 0, own_parts())
    assert_close(whole(gradients(model)), gradients(plain), 2 * BOUNDS[torch.bfloat16])


def a_scaler_that_one_ranks_experts_overflow(_):
    """All ranks must skip that step, though the experts have a mesh of their own."""
    plain, model = Model(), sharded(Model(), 2, 2)
    optimizer, scaler = new_optimizer(model), torch.amp.GradScaler("cpu", 64.0)
    backward(plain, 0, range(PARTS))
    for overflows in (True, False):
        optimizer.zero_grad()
        backward(model, 0, own_parts(), scaler.scale)
        if overflows and dist.get_rank() == 3:
            model.blocks[1].moe.down_proj.grad.to_local()[0] = torch.inf
        scaler.step(optimizer), scaler.update()
        assert scaler.get_scale() == 32
    assert_close(whole(gradients(model)), gradients(plain))


def the_manuals_muon(_):
    (recipe,) = (text for text in examples(ROOT / "docs" / "training.md") if "Muon" in text)
    exec(recipe.partition("\nif ")[0], names := {"torch": torch})
    plain, model = Model(), sharded(Model(), 2, 2)
    for each, parts in ((plain, range(PARTS)), (model, own_parts())):
        muon = names["muon_for_experts"]([p for p in each.parameters() if p.dim() == 3], lr=0.1)
        backward(each, 0, parts), muon.step()
    assert_close(whole(model.state_dict()), plain.state_dict(), BOUNDS[torch.bfloat16])  # its type
    assert not torch.allclose(
        plain.blocks[0].moe.down_proj, Model().blocks[0].moe.down_proj, atol=0.03
    )


def assert_trains_like_one_process(folder, model, optimizer, steps):
    losses, states = torch.load(f"{folder}/alone.pt")
    found = train(model, optimizer, steps, own_parts())
    dist.all_reduce(found)
    assert_close(found / dist.get_world_size(), losses[steps])
    state = whole(model.state_dict())
    assert_close(state, states[steps.stop])
    assert all(
        torch.equal(t, states[steps.stop][name])
        for name, t in state.items()
        if "bias" in name and "routing" in name
    )


def state_of(model, optimizer):
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))


def fifty_steps(folder):
    optimizer = new_optimizer(model := sharded(Model(), 2, 2))
    assert_trains_like_one_process(folder, model, optimizer, range(SAVED_AT))
    dcp.save(state_of(model, optimizer), checkpoint_id=f"{folder}/saved")
    assert_trains_like_one_process(folder, model, optimizer, range(SAVED_AT, STEPS))

    for weights in (model.blocks[0].moe.gate_up_proj, model.blocks[1].moe.down_proj):
        moments = (optimizer.state[weights][name] for name in ("exp_avg", "exp_avg_sq"))
        held = {t.to_local().untyped_storage().nbytes() for t in (weights, *moments)}
        assert held == {weights.numel() * 4 // dist.get_world_size()}


def resumed(folder):
    """From the meta device, as a model that fits no one rank must."""
    with torch.device("meta"):
        model = Model()
    optimizer = new_optimizer(sharded(model, 1, dist.get_world_size()).to_empty(device="cpu"))
    dcp.load(state := state_of(model, optimizer), checkpoint_id=f"{folder}/saved")
    set_state_dict(
        model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    assert_trains_like_one_process(folder, model, optimizer, range(SAVED_AT, STEPS))


def test_fifty_steps_on_four_ranks_and_the_last_again_on_two(tmp_path):
    optimizer, losses, states = new_optimizer(model := Model()), [], {}
    for steps in (range(SAVED_AT), range(SAVED_AT, STEPS)):
        losses.append(train(model, optimizer, steps))
        states[steps.stop] = {name: t.clone() for name, t in model.state_dict().items()}
    torch.save((losses := torch.cat(losses), states), tmp_path / "alone.pt")
    assert losses[-1] < losses[0] / 2
    checks = mean_gradients_on_every_mesh, weights_that_are_gathered_in_bfloat16, fifty_steps
    checks += a_scaler_that_one_ranks_experts_overflow, the_manuals_muon
    on_ranks(4, *checks, arguments=[tmp_path])
    on_ranks(2, resumed, arguments=[tmp_path])


def a_pipeline_of_two_stages_twice():
    mesh = dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "pp"))
    replica, stage = mesh.get_coordinate()
    plain, block = nn.Sequential(*Model().blocks), Model().blocks[stage]
    x, target = torch.randn(2, 2, 6, 5, D)
    for own in range(2):
        plain.zero_grad()
        for part, wanted in zip(x[own].chunk(3), target[own].chunk(3), strict=True):
            with shmoe.scale_router_losses(1 / 3):
                (F.mse_loss(plain(part), wanted) / 3).backward()
        if own == replica:
            expected = gradients(plain[stage])

    example = x[0, :2].clone().requires_grad_()  # or else the stage tries its block on zeros
    shapes = {"input_args": example if stage else example.detach(), "output_args": example}
    group = mesh["pp"].get_group()
    staged = pipelining.PipelineStage(block, stage, 2, x.device, group=group, **shapes)
    schedule = pipelining.ScheduleGPipe(staged, 3, loss_fn=F.mse_loss)
    schedule.step(x[replica]) if stage == 0 else schedule.step(target=target[replica])
    assert_close(gradients(block), expected)

    for module in (block, block if stage else nn.Linear(2, 2)):
        with pytest.raises(ValueError, match="give group= the ranks that hold the same ones"):
            shmoe.update_routing_bias(module)
    shmoe.update_routing_bias(block, group=mesh["dp"].get_group())
    shmoe.update_routing_bias(plain)
    assert torch.equal(block.moe.routing_bias, plain[stage].moe.routing_bias)


def test_a_pipeline_gets_the_routers_losses_and_keeps_its_stages_loads_apart():
    on_ranks(4, a_pipeline_of_two_stages_twice)


def test_the_manuals_script_learns_and_resumes_on_fewer_ranks(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    (script,) = filter(needs_ranks, examples(ROOT / "docs" / "distributed.md"))
    (path := tmp_path / "train.py").write_text(script, encoding="utf-8")
    printed = "".join(torchrun(path, ranks=ranks, folder=tmp_path) for ranks in (4, 2))
    steps, losses = zip(*re.findall(r"step (\d+): loss (\S+)", printed), strict=True)
    assert list(map(int, steps)) == list(range(20))
    assert float(losses[19]) < float(losses[10]) < float(losses[5]) < float(losses[0])
