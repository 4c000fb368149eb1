"""shmoe's kernels: tensors in, tensors out. Callers check shapes, types and devices first.

`torch`, `native` and `triton` each offer the functions of `interface.Backend`.

Shapes: N tokens, d model width, h expert width, E experts, k experts a token. Slot n * k + j is
token n's j-th expert and its weight.
"""
