"""The clock for training budgets."""

import time

import torch


def busy_minutes() -> float:
    """Processor time a thread. Unlike wall time, it does not count what other programs take."""
    return time.process_time() / torch.get_num_threads() / 60
