"""Custom ops: argument checks, the choice of backend, and autograd, written once for all three."""
