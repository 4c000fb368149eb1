"""A new format of weights is one class, and one reader for each backend that has kernels for it."""

from dataclasses import replace

import pytest
import torch

import shmoe
from shmoe.ops import backends, mixture, operation
from shmoe_kernels import formats
from shmoe_kernels.checks import check_tensor
from shmoe_kernels.formats import FLOAT, INT8, Format, Matrices
from shmoe_kernels.native import structs
from tests.layer.test_grouped_experts import NATIVE, Problem
from tests.parity import assert_close, inputs, make_layer


class Bytes(Format):
    """Four int8 values to a word, which no code outside this file knows of."""

    def shape(self, data):
        return *data.shape[:2], 4 * data.shape[2]

    def check(self, name, data, scales):
        check_tensor(name, data, data.shape, (torch.int32,), data.device)
        check_tensor("scales", scales, (*data.shape[:2], 1), (torch.float32,), data.device)

    def dequantize(self, data, scales):
        values = [(data << shift) >> 24 for shift in (24, 16, 8, 0)]
        return torch.stack(values, -1).flatten(-2) * scales


@pytest.fixture
def format(monkeypatch):
    monkeypatch.setattr(operation, "_kernels", {})
    monkeypatch.setattr(backends, "_warned", set())
    yield Bytes("bytes")
    del formats.FORMATS["bytes"]


def add_triton_reader(monkeypatch):
    from tests.layer.byte_reader import READERS, read_bytes

    monkeypatch.setitem(READERS, Bytes, read_bytes)


class Packed(Problem):
    """Its own weights are the dequantised ones, which the reference takes."""

    def pack(self, format, transposed=False):
        self.stored = []
        for name in ("w_in", "w_out"):
            like = getattr(self, name).mT if transposed else getattr(self, name)
            values = torch.randint(-127, 128, like.shape).to(like.device, torch.int8)
            scales = torch.rand_like(like[..., :1]).contiguous() / 200
            self.stored.append(
                Matrices(values.view(torch.int32), format, scales, transposed=transposed)
            )
            setattr(self, name, (values * scales).mT if transposed else values * scales)
        return self

    def _results(self, function, move, needs, **options):
        def on_packed(x, index, weights, *_, **options):
            return self.run(x, index, weights, *self.stored, **options)

        needs = [not name.startswith("w_") for name in self.names]
        ours = function is shmoe.grouped_experts
        return super()._results(on_packed if ours else function, move, needs, **options)

    run = staticmethod(shmoe.grouped_experts)


@pytest.mark.parametrize("transposed", [False, True])
def test_with_a_reader_on_each_backend(backend, format, transposed, monkeypatch):
    monkeypatch.setitem(structs.READERS, Bytes, lambda _: structs.INT8)
    if backend.name == "triton":
        add_triton_reader(monkeypatch)
    problem = Packed(backend, 20, 24, 12, 3, 2).add_biases("down_bias").pack(format, transposed)
    assert_close(problem.stored[0].dequantize(), problem.w_in, 0)
    problem.check()


def test_without_one_auto_takes_the_portable_path(format):
    with pytest.raises(shmoe.BackendError, match="no reader for bytes weights"):
        Packed(NATIVE, 5, 8, 8, 3, 2).pack(format).actual()
    with pytest.warns(RuntimeWarning, match="no reader for bytes weights"):
        Packed(NATIVE._replace(name="auto"), 5, 8, 8, 3, 2).pack(format).check()


def test_it_compiles_and_exports_with_no_change_to_the_ops(format):
    problem = Packed(NATIVE._replace(name="torch"), 5, 8, 8, 3, 2).pack(format)
    problem.run = torch.compile(shmoe.grouped_experts, backend="aot_eager", fullgraph=True)
    expected = problem.check()["y"]

    class Experts(torch.nn.Module):
        def forward(self, x):
            slots = problem.index, problem.weights
            return shmoe.grouped_experts(x, *slots, *problem.stored, backend="torch")

    program = torch.export.export(Experts(), (problem.x,), strict=False)
    for each in (program, program.run_decompositions(shmoe.decompositions())):
        assert_close(each.module()(problem.x), expected)


@pytest.mark.parametrize("gate", ["ste", "switch"])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_router_runs_before_any_format_and_layout(backend, gate, transposed):
    layer = make_layer(backend, 24, 20, 3, top_k=2, gate=gate)
    x, dy = inputs(layer, 9)
    call = layer._call(x.requires_grad_(), None)

    def rounded(matrices):
        weights = matrices.data.detach().mT if transposed else matrices.data.detach()
        scales = weights.abs().amax(2, keepdim=True) / 127
        return Matrices(
            (weights / scales).round().to(torch.int8), INT8, scales, transposed=transposed
        )

    def results(w_in, w_out):
        y = mixture.run(replace(call, w_in=w_in, w_out=w_out), backend.name).y
        return dict(enumerate([y, *torch.autograd.grad(y, [x, layer.router_weight], dy)]))

    stored = rounded(call.w_in), rounded(call.w_out)
    assert_close(results(*stored), results(*(Matrices(m.dequantize(), FLOAT) for m in stored)))
