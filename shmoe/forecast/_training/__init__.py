"""The training loop, the windows that it draws, and its checkpoints."""
