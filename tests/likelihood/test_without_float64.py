"""The distribution on a simulated device that has no float64, as Apple's GPUs have none."""

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

import shmoe
from shmoe_kernels.torch.quantile import hurdle_counts

DEVICE = torch.device("lazy", 0)  # a type whose tensors any build of torch can describe


class Narrow(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("this device has no float64")
        layout = {"strides": values.stride(), "dtype": values.dtype, "device": DEVICE}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, **layout)
        tensor.values_ = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args, kwargs):
        leaves = kwargs.get("device") == torch.device("cpu")
        kwargs = {**kwargs, "device": "cpu"} if "device" in kwargs else kwargs
        args, kwargs = tree_map_only(Narrow, lambda t: t.values_, (args, kwargs))
        result = function(*args, **kwargs)
        return result if leaves else tree_map_only(torch.Tensor, Narrow, result)


class Uploads(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.to and DEVICE in tree_leaves(args[1:2]):
            return Narrow(args[0].cpu())
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(
    "ask",
    [
        lambda forecast, u: forecast.variance,
        lambda forecast, u: forecast.mode,
        lambda forecast, u: forecast.entropy(),
        lambda forecast, u: forecast.cdf(3),
        lambda forecast, u: forecast.icdf(u),
        lambda f, u: hurdle_counts(
            f.logits, f.mu, f.alpha, u[None], normal=False
        ),  # as `sample` runs
    ],
    ids=["variance", "mode", "entropy", "cdf", "icdf", "counts"],
)
def test_results_return_to_the_device(ask):
    *params, u = 5 * torch.rand(9), 5 * torch.rand(9), torch.rand(9), torch.rand(9)
    with Uploads():
        actual = ask(shmoe.HurdleNegativeBinomial(*map(Narrow, params), False), Narrow(u))
    assert actual.device == DEVICE
    assert torch.equal(actual.values_, ask(shmoe.HurdleNegativeBinomial(*params), u))
