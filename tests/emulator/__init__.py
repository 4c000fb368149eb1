"""Executes the PTX that Triton compiles, on the host, behind the stub driver of benchmarks/stub.

`gpu.running_gpu` is the way in. `ptx` parses a kernel for the C++ in csrc, which runs it and checks
each access, and `buffers` says what each pointer may reach. docs/gpu.md has what this can show.
"""
