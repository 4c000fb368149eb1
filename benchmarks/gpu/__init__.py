"""Checks and tunes a GPU in minutes, from a bare checkout. docs/gpu.md is the manual.

`__main__` lists the stages, and `stages` runs each in a process of its own. A stage is a function
of the `Run` that yields rows, which `summary` turns into a table.
"""
