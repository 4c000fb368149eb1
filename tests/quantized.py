"""Problems whose experts are quantised."""

import torch

import shmoe
from shmoe.ops.quantize import format_for, in_format
from tests.layer.test_grouped_experts import Problem

KINDS = ("mxfp4", "int4", "fp8")


def format_of(kind, rounds=False, group_size=None):
    return format_for(kind, group_size, "int8" if rounds else None)


class QuantizedProblem(Problem):
    """Its own weights are the dequantised ones, which the reference takes."""

    def store(self, format, transposed=False):
        """Neighbouring rows and blocks get other scales, so that a wrong one shows."""
        self.stored = []
        for name in ("w_in", "w_out"):
            weights = getattr(self, name).mT if transposed else getattr(self, name)
            sizes = 0.25 + torch.rand_like(weights[..., ::32]).repeat_interleave(32, -1)
            stored = in_format(weights * sizes[..., : weights.shape[-1]], format)
            self.stored.append(stored.mT if transposed else stored)
            setattr(self, name, self.stored[-1].dequantize(torch.float32))
        return self

    def _results(self, function, move, needs, **options):
        def on_stored(x, index, weights, *_, **options):
            return function(x, index, weights, *self.stored, **options)

        needs = needs or [not name.startswith("w_") for name in self.names]
        ours = function is shmoe.grouped_experts
        return super()._results(on_stored if ours else function, move, needs, **options)
