"""The default path without each of its hand-set rules.

    OMP_NUM_THREADS=1 python -m benchmarks.forecasting.pretrained_rules DATA [--items N]

Each public set gives two files from earlier windows. In the second, a few sales are mistyped.
"""

import argparse
import contextlib
import dataclasses
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.forecasting import pretrained, public_panels
from shmoe.forecast._data import suspects
from shmoe.forecast._inputs.pretrained import peers, trends
from shmoe.forecast._model import guard
from shmoe.forecast._training import blending

MISTYPED_ITEMS, TYPO = 3, 1000
NONE = 1e9  # as a limit
# What takes each rule out: an owner, its attribute, and another value for that.
UNCAPPED = [(suspects, "treat", lambda panel, _: suspects.as_treated(panel))]
UNLIMITED = [(peers, "FARTHEST", NONE), (peers, "MOST_IN_INDEX", NONE), (trends, "LARGEST", NONE)]
UNBOUNDED = [(blending, "MOST_GAIN", NONE)]
RULES = {
    "Held-out periods judge the tuning": [(blending, "validated_share", lambda *_: 1.0)],
    "Their gains must beat a standard error": [(blending, "_margin", lambda gains, _: gains.sum())],
    "Their gains are bounded": UNBOUNDED,
    "The guard": [(guard, "guarded", lambda forecast, *_: forecast)],
    "Inputs limit a wild series or sale": UNLIMITED,
    "Mistyped sales are capped": UNCAPPED,
    "The cap and that bound": UNCAPPED + UNBOUNDED,
    "The cap and the inputs' limits": UNCAPPED + UNLIMITED,
}


def mistyped(history):
    """A few items' latest sale, a thousand times too large."""
    y = history.y.copy()
    for row in np.argsort((y > 0).sum(1))[-MISTYPED_ITEMS:]:
        y[row, np.flatnonzero(y[row] > 0)[-1]] *= TYPO
    return dataclasses.replace(history, y=y)


def files(data, items):
    """By kind: the history that is given, the true one, and the horizon."""
    found = {"Clean": [], "Mistyped": []}
    for panel in public_panels.load(data).values():
        for earlier, kind in enumerate(found, start=1):
            count = len(public_panels.window(panel, earlier)[1])
            rows = np.random.default_rng(earlier).permutation(count)[:items]
            history, actual = public_panels.window(panel, earlier, rows)
            found[kind].append((history if kind == "Clean" else mistyped(history), history, actual))
    return found


def scores(files, patches):
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        forecast = pretrained.METHODS["default"]
        found = [forecast(given, actual.shape[1]) for given, _, actual in files]
    return np.array(
        [public_panels.srps(h.y, a, q).mean() for (_, h, a), q in zip(files, found, strict=True)]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--items", type=int, default=40, help="in each file")
    arguments, table = parser.parse_args(), {}
    for kind, own in files(arguments.data, arguments.items).items():
        default = scores(own, [])
        for rule, patches in RULES.items():
            changes = scores(own, patches) / default - 1
            table.setdefault(rule, {}).update(
                {kind: changes.mean(), f"{kind}, worst": changes.max()}
            )
    print("The change in SRPS without the rule, over the sets:")
    print(pd.DataFrame(table).T.to_string(float_format="{:+.1%}".format))


if __name__ == "__main__":
    main()
