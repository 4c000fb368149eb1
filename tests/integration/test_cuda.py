"""What only a GPU can show."""

import warnings

import pytest
import torch
from pandas.testing import assert_frame_equal

import shmoe
from shmoe.nn.objectives import probabilistic_objective
from tests.forecast.helpers import COVARIATES, plan, quick, sales, trainer_of
from tests.model.helpers import make_batch, make_model
from tests.parity import assert_close, assert_parity, inputs, needs_cuda

triton = pytest.importorskip("triton", "3.6")
pytestmark = needs_cuda


def test_changing_the_token_count_does_not_recompile(monkeypatch):
    layer, compiled = shmoe.SwitchMoE(48, 80, 3, backend="triton", device="cuda"), []
    assert_parity(layer, *inputs(layer, 40))
    monkeypatch.setattr(
        triton.knobs.runtime, "jit_cache_hook", lambda **k: compiled.append(k["repr"])
    )
    for n in (1, 16, 17, 1000):
        assert_parity(layer, *inputs(layer, n))
    assert not compiled


def test_float32_is_not_tf32():
    layer = shmoe.SwitchMoE(1024, 1024, 2, backend="triton", device="cuda")
    assert_parity(layer, *inputs(layer, 256))  # TF32 would be off by about 1e-3


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two CUDA devices")
def test_tensors_on_a_device_that_is_not_current():
    layer = shmoe.SwitchMoE(32, 64, 4, backend="triton", device="cuda:1")
    with torch.cuda.device(0):
        assert_parity(layer, *inputs(layer, 100))


def assert_replays(step, change):
    """Capture fails on any sync, and the replay would miss a launch on the wrong stream."""
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step()
    with torch.cuda.graph(graph, stream=side):
        captured = step()
    change()
    graph.replay()
    assert_close(dict(enumerate(captured)), dict(enumerate(step())))


def with_gradients(loss, module):
    return loss.detach(), *torch.autograd.grad(loss, list(module.parameters()))


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("top_k", [1, 2])
def test_a_cuda_graph_of_the_layer(top_k, training):
    layer = shmoe.SwitchMoE(32, 64, 4, top_k=top_k, device="cuda")
    head = shmoe.HurdleHead(32, device="cuda")
    x, target = torch.randn(300, 32, device="cuda"), torch.ones(300, device="cuda")

    @torch.set_grad_enabled(training)
    def step():
        loss = head.loss(layer(x), target) + shmoe.balance_loss(layer)
        return with_gradients(loss, layer) if training else [loss]

    assert_replays(step, x.normal_)


@pytest.mark.parametrize("training", [False, True])
def test_a_cuda_graph_of_the_network(training):
    model = make_model().cuda()
    batch, forced = make_batch(model.config).to("cuda"), torch.rand(5, 4, device="cuda") < 0.5

    def step():
        if not training:
            return [model.predict(batch).mean]
        output = model(batch, forced)
        return with_gradients(probabilistic_objective(model.head, output, batch), model)

    assert_replays(step, batch.past_real.normal_)


def test_a_training_step_never_waits_for_the_device():
    settings = quick(**COVARIATES, device="cuda").settings
    trainer = trainer_of(sales(), settings)
    trainer._step(trainer.state.model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the mode is a prototype
        torch.cuda.set_sync_debug_mode("error")
        try:
            loss = trainer._step(trainer.state.model)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    assert loss.isfinite()


def test_training_repeats_with_deterministic_algorithms(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        models = [quick(**COVARIATES, device="cuda").fit(sales()) for _ in range(2)]
    finally:
        torch.use_deterministic_algorithms(False)
    assert_frame_equal(*(model.predict(plan(model)) for model in models), check_exact=True)


def test_row_offsets_past_2_to_the_31():
    if torch.cuda.mem_get_info()[0] < 24 * 2**30:
        pytest.skip("needs 24 GiB of GPU memory")
    layer = shmoe.SwitchMoE(1024, 16, 2, backend="triton", device="cuda", dtype=torch.float16)
    x = torch.randn(2**21 + 100, 1024, device="cuda", dtype=torch.float16, requires_grad=True)
    end = x.detach()[-200:].clone().requires_grad_()
    results = []
    for tokens in (x, end):
        y = layer(tokens)
        results.append({"y": y[-200:], "x": torch.autograd.grad(y, tokens, y)[0][-200:]})
    assert_close(*results, 0)
