"""The Forecaster's training steps a second, against another checkout's, in interleaved runs.

    python -m benchmarks.training_step OTHER_CHECKOUT

Build the other's core in place first, with `python setup.py build_ext --inplace`.
"""

import os
import statistics
import subprocess
import sys
from pathlib import Path

ROUNDS = 15
# It uses only names that every release has.
WORKER = """
import sys, time
from shmoe.forecast.frames import to_panel
from shmoe.forecast.settings import Settings
from shmoe.forecast.synthetic import make_store
from shmoe.forecast.training import Trainer

settings = Settings(max_steps=2000, device="cpu", feature_set=2)
trainer = Trainer(to_panel(make_store(1500, 450), None, settings)[0], settings)
for _ in sys.stdin:
    start = time.perf_counter()
    for _ in range(48):
        trainer._step(trainer.state.model)
    rate = 48 / (time.perf_counter() - start)
    time.sleep(0.1)  # for its idle threads to stop spinning
    print(rate, flush=True)
"""


def start(root):
    paths = os.pathsep.join(str(root / part) for part in (".", "kernels", "reference"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = {**os.environ, "PYTHONPATH": paths}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=root, env=environment, **pipes)


def rate(worker):
    print(file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


if __name__ == "__main__":
    with start(Path(__file__).parents[1]) as ours, start(Path(sys.argv[1]).resolve()) as other:
        _, *rounds = ((rate(ours), rate(other)) for _ in range(1 + ROUNDS))
    here, there, ratio = map(
        statistics.median, (*zip(*rounds, strict=True), [a / b for a, b in rounds])
    )
    print(f"{here:.1f} steps a second here, and {there:.1f} there: {ratio:.2f} times")
