"""TF32 in the Triton kernels. The interpreter multiplies exactly, so once the kernels have rounded
their operands it computes what tensor cores would."""

import pytest
import torch

import shmoe
from tests.parity import assert_close, inputs, relative_error, run_layer, run_reference

pytestmark = pytest.mark.parametrize("backend", ["triton"], indirect=True)

BOUND = 4e-3  # float16's, which has the same ten bits of mantissa


@pytest.fixture(autouse=True)
def _tf32():
    if torch.cuda.is_available() and (
        torch.version.hip or torch.cuda.get_device_capability()[0] < 8
    ):
        pytest.skip("this GPU runs no TF32")
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(("d", "h", "k"), [(64, 48, 1), (144, 32, 2), (33, 47, 1)])
def test_errors_are_those_of_rounding_and_have_no_bias(backend, d, h, k):
    layer = shmoe.SwitchMoE(d, h, 2, top_k=k, backend="triton", device=backend.device)
    x, dy = inputs(layer, 100)
    actual, expected = run_layer(layer, x, dy), run_reference(layer, x, dy)
    assert_close(actual, expected, BOUND)
    for name, truth in expected.items():  # truncation would shrink each by over 1e-3
        gain = (actual[name].cpu() * truth).sum() / truth.square().sum()
        assert abs(gain - 1) < 2e-4, name
    torch.set_float32_matmul_precision("highest")
    loose, exact = (relative_error(y, expected["y"]) for y in (actual["y"], layer(x).detach()))
    assert loose > 5 * exact


def test_the_router_stays_exact(backend):
    layer = shmoe.SwitchMoE(64, 16, 4, backend="triton", device=backend.device)
    x = inputs(layer, 50)[0]
    expected = (x.double() @ layer.router_weight.double().T).softmax(-1)
    assert_close(layer(x, return_routing=True)[1].probs, expected)


@pytest.mark.parametrize("bits", [0x7FFFFFFF, -1, 0x7F800001])
def test_rounding_keeps_every_nan(backend, bits):
    layer = shmoe.SwitchMoE(16, 16, 1, backend="triton", device=backend.device)
    layer.down_proj.data.view(torch.int32)[0, 3, 5] = bits
    is_nan = layer(inputs(layer, 4)[0]).isnan()
    assert is_nan.nonzero()[:, 1].tolist() == [3] * 4
