import torch

import shmoe
import shmoe_reference as reference

SIZES = {
    "input_size": 10,
    "horizon": 4,
    "past_reals": 3,
    "past_cardinalities": (7,),
    "future_reals": 2,
    "future_cardinalities": (7, 3),
    "static_reals": 2,
    "static_cardinalities": (5,),
    "d_model": 16,
    "d_hidden": 24,
    "d_decoder": 20,
}


def make_model(**options):
    """Every parameter is moved off its start, so that none hides behind a 0 or a 1."""
    model = shmoe.SwitchHurdle(shmoe.SwitchHurdleConfig(**{**SIZES, **options}))
    with torch.no_grad():
        for p in model.parameters():
            p += 0.1 * torch.randn_like(p)
    return model


def twin_of(model):
    twin = reference.SwitchHurdle(model.config).double()
    twin.load_state_dict(model.state_dict())
    return twin


def make_batch(config, b=5):
    past, future = (b, config.input_size), (b, config.horizon)

    def codes(shape, cardinalities):
        return (torch.rand(*shape, len(cardinalities)) * torch.tensor(cardinalities)).long()

    past_mask = torch.rand(past) < 0.8
    past_mask[0] = False  # a series with no history
    return shmoe.Batch(
        torch.randn(*past, config.past_reals),
        codes(past, config.past_cardinalities),
        past_mask,
        torch.randn(*future, config.future_reals),
        codes(future, config.future_cardinalities),
        torch.randn(b, config.static_reals),
        codes((b,), config.static_cardinalities),
        last=torch.poisson(torch.ones(b)),
        scale=0.2 + 3 * torch.rand(b),
        target=torch.poisson(3 * torch.rand(future)),
        target_mask=torch.rand(future) < 0.9,
    )
