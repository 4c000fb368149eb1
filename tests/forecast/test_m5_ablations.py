from argparse import Namespace

import numpy as np
import pytest
import torch

from benchmarks.forecasting.m5 import ablations
from tests.forecast.m5_files import write_counts


@pytest.fixture(autouse=True)
def threads_restored():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


def test_later_days_move_the_held_out_likelihood_and_not_the_model(tmp_path):
    counts, scores = np.random.default_rng(0).poisson(2, (4, 128)), []
    for extra in (0, 5):
        folder = write_counts(tmp_path / str(extra), counts + extra * (np.arange(128) >= 72), 128)
        args = Namespace(suite="gates", steps=2, cutoff=72, dir=folder, out=folder)
        scores.append(ablations.run(args, "Dense, 8 wide", seed=0))
    assert scores[0]["Seen NLL"] == scores[1]["Seen NLL"]
    assert scores[0]["NLL"] < scores[1]["NLL"]
    args.dir = None  # a finished run is not repeated
    assert ablations.run(args, "Dense, 8 wide", seed=0) == scores[1]
    args.suite = "narrow"  # nor by another suite
    assert ablations.run(args, "Dense, 8 wide", seed=0) == scores[1]


def test_a_name_has_the_same_settings_in_every_suite():
    named = {}
    for shared, variants in ablations.SUITES.values():
        for name, own in variants.items():
            settings = shared | own | {"max_steps": None}
            assert named.setdefault(name, settings) == settings, name


def test_gaps_are_paired_by_seed():
    rest = {"WRMSSE": 0.5, "Bias": -0.01, "Seconds": 9}
    runs = [
        {"variant": name, "seed": seed, "NLL": nll, "Seen NLL": 2 * nll, **rest}
        for name, seed, nll in [("z", 0, 1), ("z", 1, 2), ("a", 1, 2.003), ("a", 0, 1.001)]
    ]
    assert ablations.table(runs).splitlines()[2:] == [
        "| z | 1.5000 |  |  | 0.500 | -1.0% | 9 |",
        "| a | 1.5020 | +2.00 ± 1.00 | +4.00 ± 2.00 | 0.500 | -1.0% | 9 |",
    ]
    assert "| a | 1.0010 | +1.00 | +2.00 |" in ablations.table(runs[::3])
