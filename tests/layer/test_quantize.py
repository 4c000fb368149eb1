"""`shmoe.quantize`, its tensor, and each format against its owner's own code."""

import copy
import io
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import shmoe
from shmoe.ops import projection
from shmoe_kernels import formats
from tests.int8 import ao
from tests.layer.test_grouped_experts import NATIVE
from tests.parity import BOUNDS, assert_close, inputs, make_layer, run_layer
from tests.quantized import KINDS, QuantizedProblem

EVERY = (*KINDS, "int8")
ALL_BYTES = torch.arange(256, dtype=torch.uint8)


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)


def stored(name, codes, scales):
    return shmoe.QuantizedTensor(codes, scales, (name, False, 3), torch.float32)


def test_mxfp4_at_every_code_and_scale_is_torchaos_and_transformers():
    from torchao.prototype.mx_formats.mx_tensor import to_dtype

    codes, scales = ALL_BYTES.repeat(1, 256, 1), ALL_BYTES[None, :, None].repeat(1, 1, 16)
    ours = stored("mxfp4 1x32", codes, scales).dequantize()
    assert_same(ours, to_dtype(codes, scales, torch.float4_e2m1fn_x2, 32, torch.float32))
    theirs = pytest.importorskip("transformers.integrations.mxfp4").convert_moe_packed_tensors
    expected = theirs(codes.view(1, 256, 16, 16), scales, dtype=torch.float32).mT
    assert_same(ours[:, :255], expected[:, :255])  # transformers takes NaN's byte for 2^128


def test_mxfp4_gets_torchaos_bytes():
    from torchao.prototype.mx_formats.mx_tensor import MXTensor

    weights = torch.randn(2, 40, 64).bfloat16() * 2.0 ** torch.arange(-100, 100, 5)[:, None]
    ours, theirs = shmoe.quantize(weights, "mxfp4"), MXTensor.to_mx(weights, torch.float4_e2m1fn_x2)
    assert torch.equal(ours.codes, theirs.qdata)
    assert torch.equal(ours.scales, theirs.scale.view(torch.uint8))
    assert_same(formats.read(theirs, theirs)[0].dequantize(), ours.dequantize())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_int4_at_every_code_is_compressed_tensors(dtype):
    library = pytest.importorskip("compressed_tensors")
    info, words = torch.finfo(dtype), ALL_BYTES.repeat(4, 1).view(torch.int32)
    scales = torch.tensor([[info.tiny], [-0.3], [1], [info.max / 8]], dtype=dtype).repeat(1, 16)
    arguments = library.quantization.QuantizationArgs(num_bits=4, group_size=32)
    scheme = library.quantization.QuantizationScheme(targets=["Linear"], weights=arguments)
    state = {"weight_packed": words, "weight_scale": scales, "weight_shape": torch.tensor([4, 512])}
    theirs = library.compressors.PackedQuantizationCompressor.decompress(state, scheme)["weight"]
    ours = stored("int4 1x32", words.view(torch.uint8)[None], scales[None])
    assert_same(ours.dequantize(dtype)[0], theirs)


@pytest.mark.parametrize("block", [[1, 1, 256], [1, 2, 128], [1, 4, 256]])
def test_fp8_at_every_code_is_torchaos(block):
    codes = ALL_BYTES.repeat(1, 4, 1).view(torch.float8_e4m3fn)
    scales = torch.tensor([1e-38, 0.3, 1, 7e35])[: 4 * 256 // (block[1] * block[2])]
    theirs = ao.Float8Tensor(codes, scales.view(1, 4 // block[1], -1), block, dtype=torch.float32)
    assert_same(formats.read(theirs, theirs)[0].dequantize(), theirs.dequantize())


def test_torchaos_fp8_runs_on_the_kernels():
    problem = QuantizedProblem(NATIVE, 9, 40, 24, 3, 2)
    problem.stored = [ao.Float8Tensor.from_hp(w) for w in (problem.w_in, problem.w_out)]
    problem.w_in, problem.w_out = (w.dequantize() for w in problem.stored)
    problem.check()


@pytest.mark.parametrize(
    ("format", "group_size", "bits", "error"),
    [
        ("mxfp4", None, 4.25, 0.12),
        ("int4", None, 4.5, 0.09),
        ("int4", 128, 4.125, 0.115),
        ("fp8", None, 8.125, 0.03),
        ("fp8", 128, 8.002, 0.03),
        ("int8", None, 8.125, 0.01),
    ],
)
def test_size_and_error(format, group_size, bits, error):
    weights = torch.randn(3, 128, 256).bfloat16()
    weights[0, 5] = 0
    small = shmoe.quantize(weights, format, group_size=group_size)
    assert (small.shape, small.dtype, small.requires_grad) == (weights.shape, weights.dtype, False)
    assert 8 * small.nbytes / weights.numel() == pytest.approx(bits, abs=1e-3)
    assert (small.dequantize() - weights).float().norm() < error * weights.float().norm()
    assert not small.dequantize()[0, 5].any()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((torch.ones(2, 48), "mxfp4"), {}, "48 inputs, but mxfp4 needs a multiple of 32"),
        ((torch.ones(2, 96), "int4"), {"group_size": 64}, "needs a multiple of 64"),
        ((torch.ones(2, 32), "nf4"), {}, "format is 'nf4'"),
        ((torch.ones(2, 32), "int8"), {"group_size": 16}, "only int4 and fp8"),
        ((torch.ones(2, 32), "int4"), {"group_size": 0}, "group_size is 0"),
        ((torch.ones(2, 32), "fp8"), {"activations": "int8"}, "needs integer weights"),
        ((torch.ones(2, 32), "int4"), {"activations": "fp8"}, "activations is 'fp8'"),
        ((torch.ones(32), "int4"), {}, r"shape \[32\]"),
        ((torch.ones(2, 32).long(), "int4"), {}, "torch.int64"),
        ((torch.ones(2, 32) / 0, "fp8"), {}, "NaN or infinity"),
        ((shmoe.quantize(torch.ones(2, 32), "int4"), "fp8"), {}, "is int4 1x32 already"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shmoe.quantize(*arguments, **options)


def test_two_formats_in_one_expert_are_refused():
    problem = QuantizedProblem(NATIVE, 4, 64, 64, 2, 1)
    problem.stored = [shmoe.quantize(problem.w_in, "int4"), shmoe.quantize(problem.w_out, "fp8")]
    with pytest.raises(TypeError, match="one projection in int4 1x32 and the other in fp8"):
        problem.actual()


@pytest.fixture(params=[False, True], ids=["ordinary", "inference"])
def either_mode(request):
    with torch.inference_mode(request.param):
        yield


@pytest.mark.parametrize("format", EVERY)
@pytest.mark.usefixtures("either_mode")
def test_the_tensor_stays_packed_or_acts_as_its_values(format):
    small = shmoe.quantize(torch.randn(3, 16, 32), format)
    for change in (
        lambda t: t.mT,
        lambda t: t[-1].t(),
        lambda t: t[1:],
        lambda t: t.bfloat16(),
        lambda t: torch.stack([t[2], t[0]]),
        lambda t: torch.cat([t, t], 1),
        lambda t: pickle.loads(pickle.dumps(t)),
        copy.deepcopy,
    ):
        assert type(change(small)) is shmoe.QuantizedTensor
        assert_same(change(small).dequantize(), change(small.dequantize()))
    assert_same(small[:, 1:] + 1, small.dequantize()[:, 1:] + 1)
    with pytest.raises(TypeError, match="cannot change"):
        small.mul_(2)
    with pytest.raises(TypeError, match="cannot change"):
        small[:, 1:] = 0
    with pytest.raises(TypeError, match="cannot change"):
        small += 1
    with pytest.raises(TypeError, match="cannot change"):
        small.data = small.dequantize()
    expected = small.dequantize()[1:].mT
    small.data = small[1:].mT
    assert_same(small.dequantize(), expected)


def test_a_copy_never_rounds_the_scales():
    wide, narrow = (
        shmoe.quantize(torch.randn(4, 32).to(t), "int4") for t in (torch.float, torch.half)
    )
    with pytest.raises(TypeError, match=r"would round torch\.float32"):
        narrow.copy_(wide)
    assert_same(wide.copy_(narrow).dequantize(), narrow.dequantize(torch.float))


@pytest.mark.parametrize("format", EVERY)
@pytest.mark.parametrize(
    ("shape", "outputs", "dtype"),
    [((1, 96), 700, torch.bfloat16), ((2, 20, 64), 50, torch.float32), ((300, 32), 9, torch.half)],
)
@pytest.mark.usefixtures("poisoned_memory")
def test_a_dense_projection(backend, format, shape, outputs, dtype):
    small = shmoe.quantize(torch.randn(outputs, shape[-1], device=backend.device), format)
    x, bias, dy = (
        torch.randn(s).to(small.device, dtype) for s in (shape, outputs, (*shape[:-1], outputs))
    )

    def results(function, *leaves):
        leaves = [t.detach().requires_grad_() for t in leaves]
        y = function(*leaves)
        return dict(enumerate([y, *torch.autograd.grad(y, leaves, dy.to(y))]))

    actual = results(lambda x, b: projection.linear(x, small.matrices(), b, backend.name), x, bias)
    wide = small.dequantize().double()
    expected = results(lambda x, b: F.linear(x, wide, b), x.double(), bias.double())
    assert_close(actual, expected, BOUNDS[dtype])


@pytest.mark.parametrize("format", ["mxfp4", "int8"])
@pytest.mark.parametrize("n", [0, 1, 7, 40, 500])
def test_f_linear_keeps_its_bits_on_any_threads(set_threads, format, n):
    small = shmoe.quantize(torch.randn(1100, 320), format, activations="int8")
    x = torch.randn(n, 320).bfloat16()
    set_threads(1)
    y = F.linear(x, small)
    assert_close(y, x.float() @ small.dequantize().T, BOUNDS[x.dtype])
    set_threads(5)
    assert torch.equal(y, F.linear(x, weight=small))


def test_the_projections_op():
    small, x = shmoe.quantize(torch.randn(9, 32), "int4"), torch.randn(3, 32, requires_grad=True)
    settings = small.format.name, False, x.dtype, "native"
    arguments = x, small.codes, small.scales, torch.randn(9, requires_grad=True), *settings
    torch.library.opcheck(projection.project, arguments)
    with pytest.raises(ValueError, match=r"x has shape \[3, 31\], but must have \[3, 32\]"):
        F.linear(x[:, 1:], small)


def dequantized(layer):
    twin = copy.deepcopy(layer)
    for module in twin.modules():
        for name, p in list(module.named_parameters(recurse=False)):
            if isinstance(p, shmoe.QuantizedTensor):
                setattr(module, name, nn.Parameter(p.dequantize(), requires_grad=False))
    return twin


@pytest.mark.parametrize("format", EVERY)
@pytest.mark.parametrize("gate", ["ste", "switch", "soft"])
def test_a_layers_router_trains_before_quantised_experts(backend, format, gate):
    layer = shmoe.quantize_experts(make_layer(backend, 32, 64, 3, top_k=2, gate=gate), format)
    x, dy = inputs(layer, 9)
    actual = run_layer(layer, x, dy)
    assert actual.keys() == {"y", "x", "router_weight"}
    assert_close(actual, run_layer(dequantized(layer), x, dy))


def network(format=None):
    moe = shmoe.SwitchMoE(32, 64, 3, top_k=2, activation="gelu", d_shared=32)
    model = nn.Sequential(nn.Linear(64, 32), moe)
    return shmoe.quantize_experts(model, format, linears=format) if format else model


@pytest.mark.parametrize("format", EVERY)
def test_a_quantised_network_saves_loads_and_changes_type(format):
    model, x = network(format), torch.randn(5, 64)
    assert sum(isinstance(p, shmoe.QuantizedTensor) for p in model.parameters()) == 5
    y = model(x)
    assert_close(y, dequantized(model)(x))
    torch.save(model.state_dict(), file := io.BytesIO())
    for other, assign in ((network(format), False), (network(), True), (network(), False)):
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue())), assign=assign)
        assert_close(other(x), y)
    assert torch.equal(pickle.loads(pickle.dumps(model))(x), y)
    assert_close(model.half()(x.half()), y, BOUNDS[torch.half])
    assert type(model[1].down_proj) is shmoe.QuantizedTensor


@pytest.mark.parametrize("format", ["mxfp4", "fp8"])
def test_it_compiles_and_exports(format):
    model, x = network(format), torch.randn(5, 64, requires_grad=True)
    y, compiled = model(x), torch.compile(model, backend="aot_eager", fullgraph=True)(x)
    assert_close(compiled, y)
    assert_close(*(torch.autograd.grad(each.sum(), x)[0] for each in (compiled, y)))
    program = torch.export.export(model, (x.detach(),), strict=False)
    torch.export.save(program, file := io.BytesIO())
    for each in (torch.export.load(file), program.run_decompositions(shmoe.decompositions())):
        assert_close(each.module()(x), y)


def test_a_refused_model_is_left_as_it_was():
    model = nn.Sequential(shmoe.SwitchMoE(32, 32, 2), shmoe.SwitchMoE(32, 48, 2))
    with pytest.raises(ValueError, match=r"1\.down_proj has 48 inputs"):
        shmoe.quantize_experts(model, "mxfp4")
    assert {type(p) for p in model.parameters()} == {nn.Parameter}
    with pytest.raises(ValueError, match="holds no SwitchMoE"):
        shmoe.quantize_experts(nn.Linear(32, 32), "mxfp4")
