"""Every experts class of the installed transformers, against its own eager forward."""

import contextlib
import importlib
import inspect
import re
import warnings
from functools import partial
from pathlib import Path

import torch

from tests.integration.families import kernel_calls, transformers
from tests.parity import assert_close

EXPERTS, MOST_FALLING_BACK = 4, 3


def experts_classes():
    for path in sorted(Path(transformers.__file__).parent.glob("models/*/modeling_*.py")):
        source = path.read_text(encoding="utf-8")
        for name in re.findall(
            r"^@use_experts_implementation.*\n(?:@.*\n)*class (\w+)", source, re.M
        ):
            module = importlib.import_module(f"transformers.models.{path.parent.name}.{path.stem}")
            yield getattr(module, name), module


class Small:
    """A family's default config, with small sizes, and limits that small values reach."""

    def __init__(self, config):
        self.config, self._experts_implementation = config, "eager"

    def __getattr__(self, name):
        value = getattr(self.config, name)
        if name == "swiglu_limits":
            return [1.5]
        if name == "swiglu_limit":
            return 1.5
        if re.fullmatch(r".*(size|_dim)", name):
            small = 16 if name == "hidden_size" else 24
            return [small] * len(value) if isinstance(value, list) else small
        return EXPERTS if name.endswith("experts") else value


def build(kind, module):
    extra = list(inspect.signature(kind.__init__).parameters.values())[2:]
    needed = {p.name: 0 if "idx" in p.name else 24 for p in extra if p.default in (p.empty, None)}
    configs = [
        value
        for value in vars(module).values()
        if inspect.isclass(value) and issubclass(value, transformers.PreTrainedConfig)
    ]
    for config in sorted(configs, key=lambda config: "Text" not in config.__name__):
        with contextlib.suppress(AttributeError, TypeError):  # it is another part's
            experts = kind(Small(config()), **needed)
            for parameter in experts.parameters():
                torch.nn.init.normal_(parameter, std=0.3)
            return experts
    raise AssertionError(f"no config builds {kind.__name__}")


def results(experts, implementation, x, index, weights, dy):
    experts.config._experts_implementation = implementation
    leaves = {"x": x, "weights": weights, **dict(experts.named_parameters())}
    y = experts(x, index, weights)
    return {
        "y": y,
        **dict(zip(leaves, torch.autograd.grad(y, list(leaves.values()), dy), strict=True)),
    }


def test_all_give_their_own_numbers_and_nearly_all_run_on_the_kernels():
    falling_back, classes = [], list(experts_classes())
    for kind, module in classes:
        experts = build(kind, module)
        count, d = (
            len(experts.down_proj),
            experts.down_proj.shape[2 if experts.is_transposed else 1],
        )
        x, dy = torch.randn(2, 30, d).requires_grad_()
        weights, index = torch.rand(30, count, requires_grad=True).topk(2)
        expected = results(experts, "eager", x, index, weights, dy)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*shmoe's kernels lack")
            found, calls = kernel_calls(partial(results, experts, "shmoe", x, index, weights, dy))
        falling_back += [kind.__name__] * (not calls)
        try:
            assert_close(found, expected)
        except AssertionError as error:
            raise AssertionError(kind.__name__) from error
    assert len(classes) >= 73
    assert len(falling_back) <= MOST_FALLING_BACK, falling_back
