"""A call at an op's edge, where it is a list of tensors and a text that names them.

Exported programs hold that text. A key may be added only with a default that means what its absence
meant.
"""

from __future__ import annotations

import ast
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from shmoe_kernels.call import TENSORS, Backward, Call, Gate, Keep
from shmoe_kernels.formats import named

NAMES = (*TENSORS, *Backward._fields)


class Described(NamedTuple):
    call: Call
    keep: Keep
    backend: str
    back: Backward | None = None

    def flatten(self) -> tuple[list[Tensor], str]:
        """torch.compile can trace `repr`, and not the json library."""
        call, gate, matrices = self.call, self.call.gate, (self.call.w_in, self.call.w_out)
        tensors = (*call.flatten()[0], *(self.back or ()))
        fields = {
            "tensors": [NAMES[i] for i, t in enumerate(tensors) if t is not None],
            "gate": None if gate is None else _gate_fields(gate),
            "formats": [m.format.name for m in matrices],
            "transposed": [m.transposed for m in matrices],
            "scalings": [None if m.adapter is None else m.adapter.scaling for m in matrices],
            "activation": call.activation.text,
            "dtype": str(call.dtype).removeprefix("torch."),
            "keep": self.keep,
            "backend": self.backend,
        }
        return [t for t in tensors if t is not None], repr(fields)

    @staticmethod
    def unflatten(given: Sequence[Any], text: str) -> Described:
        fields = _parsed(text)
        if len(given) != len(names := fields["tensors"]):
            raise ValueError(f"tensors has {len(given)} items, but needs {', '.join(names)}")
        tensors = list(map(dict(zip(names, given, strict=True)).get, NAMES))
        gate = fields["gate"] and Gate(**fields["gate"])
        formats, scalings = map(named, fields["formats"]), fields.get("scalings", (None, None))
        first, second = zip(formats, fields["transposed"], scalings, strict=True)
        settings = gate, first, second, fields["activation"], getattr(torch, fields["dtype"])
        call, back = Call.unflatten(tensors, settings), Backward.among(tensors)
        return Described(call, fields["keep"], fields["backend"], back if "dy" in names else None)


def _gate_fields(gate: Gate) -> dict[str, Any]:
    return {
        "kind": gate.kind,
        "top_k": operator.index(gate.top_k),  # which settles one that is traced
        "score": gate.score,
        "renormalize": gate.renormalize,
        "num_groups": operator.index(gate.num_groups),
        "top_groups": operator.index(gate.top_groups),
    }


_parsed = functools.lru_cache(1024)(ast.literal_eval)
