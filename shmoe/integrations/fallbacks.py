"""Says once that a module runs on something slower than the kernels."""

import warnings

import torch

_warned: set[tuple[str, str]] = set()


@torch.compiler.assume_constant_result  # so that compiled code warns while it is traced
def warn_once(kind: str, obstacle: str, instead: str) -> bool:
    kind = kind.removeprefix("Parametrized")  # as a class is called within peft's forward
    if (kind, obstacle) not in _warned:
        _warned.add((kind, obstacle))
        message = f"{kind} has {obstacle}, which shmoe's kernels lack, so it runs on {instead}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return True
