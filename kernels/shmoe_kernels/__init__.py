"""shmoe's kernels: tensors in, tensors out. Callers check shapes, types and devices first.

`torch`, `native` and `triton` each offer the functions of `Backend`.

Shapes: N tokens, d model width, h expert width, E experts.
"""

from shmoe_kernels.interface import Backend, Needs, Routed

__all__ = ["Backend", "Needs", "Routed"]
