"""The decoder's loop as one op, against the reference."""

import random

import pytest
import torch

from tests.model.helpers import make_batch, make_model, twin_of
from tests.parity import BOUNDS, assert_close

pytestmark = pytest.mark.usefixtures("poisoned_memory")

SMALL = {"num_layers": 1, "num_experts": 1, "d_hidden": 4, "self_attention": False, "horizon": 3}


def assert_forecasts(model, expected_from, batch, bound=BOUNDS[torch.float32]):
    weight = model.head.proj.weight
    forecast = model.predict(batch.to(weight.device, weight.dtype))
    params, _ = expected_from(batch.to("cpu", weight.dtype).to("cpu", torch.float64))
    actual = forecast.logits, forecast.mu, forecast.alpha
    assert_close(dict(enumerate(actual)), dict(enumerate(params)), bound)


@pytest.mark.parametrize(
    ("d", "heads", "hidden", "keys"),
    [
        (1, 1, 1, 1),
        (70, 1, 19, 9),  # a head takes several blocks of units, and the last is part full
        (6, 6, 300, 150),  # several blocks of keys and of hidden units
        *(
            (heads * rng.randint(1, 12), heads, rng.randint(1, 70), rng.randint(1, 90))
            for heads, rng in ((n, random.Random(n)) for n in (2, 3))
        ),
    ],
)
def test_any_shape(backend, d, heads, hidden, keys):
    sizes = {"d_model": d, "num_heads": heads, "d_decoder": hidden, "input_size": keys}
    model = make_model(backend=backend.name, **SMALL, **sizes).to(backend.device)
    batch = make_batch(model.config, b=3)
    batch.past_mask[1, : keys - 1] = False  # whole blocks pass before the first key
    batch.last[1:], batch.scale[1:] = torch.tensor([1e-5, 3e4]), torch.tensor([1e-4, 2e4])
    assert_forecasts(model, twin_of(model), batch)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types(backend, dtype):
    model = make_model(backend=backend.name, **SMALL).to(backend.device, dtype)
    assert_forecasts(model, twin_of(model), make_batch(model.config, b=2), BOUNDS[dtype])


def test_no_series(backend):
    model = make_model(backend=backend.name, **SMALL).to(backend.device)
    batch = make_batch(model.config)
    nothing = type(batch)(*(tensor[:0] for tensor in batch)).to(backend.device)
    assert model.predict(nothing).mean.shape == (0, 3)
