"""Checks or tunes the current GPU within nine minutes. It needs no install and no C++ core."""

# ruff: noqa: E402
from __future__ import annotations

import argparse
import datetime
import faulthandler
import json
import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

STARTED = time.monotonic()  # the imports below count too
os.environ.pop("TRITON_INTERPRET", None)
if "--rehearse" in sys.argv:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""

import torch

from benchmarks.cases import Shape
from benchmarks.gpu import (
    at_scale,
    card,
    experts,
    parity,
    profile,
    sales,
    sanitizers,
    summary,
    timings,
    training,
    tuning,
)
from benchmarks.gpu.models import MODELS, Model, token_counts
from benchmarks.gpu.stages import GOOD, Run, Stage, run_all
from shmoe_kernels.triton import tuned

MINUTES, REHEARSAL_MINUTES = 8.9, 60
PLANTED = [
    Stage("planted crash", 1, lambda _: os.abort()),
    Stage("planted time-out", 1, lambda _: time.sleep(3600), most_seconds=2),
]


def check_stages() -> list[Stage]:
    """Parity comes before any time. The shares are about the seconds that each may take."""
    qwen3, mixtral, paper = MODELS
    in_float32 = paper._replace(name="paper in float32", dtype=torch.float32)
    return [
        Stage("ceilings", 20, timings.ceilings),
        Stage(
            "parity-Qwen3",
            55,
            partial(parity.layer, qwen3, ["bfloat16", "float32", "autocast", "tf32"]),
        ),
        Stage("parity-Mixtral", 40, partial(parity.layer, mixtral, ["bfloat16"])),
        Stage("parity-paper", 30, partial(parity.layer, paper, list(parity.PRECISIONS))),
        Stage("likelihood", 15, parity.likelihood),
        Stage("at-scale", 25, at_scale.check),
        Stage("training", 45, training.train),
        Stage("memcheck", 45, partial(sanitizers.check, "memcheck")),
        Stage("racecheck", 45, partial(sanitizers.check, "racecheck")),
        Stage("time-Qwen3", 70, partial(timings.against_rivals, qwen3)),
        Stage("time-Mixtral", 55, partial(timings.against_rivals, mixtral)),
        Stage("time-paper", 35, partial(timings.against_rivals, paper)),
        Stage("time-float32", 25, partial(timings.against_rivals, in_float32)),
        Stage("profile", 20, partial(profile.of_layers, MODELS)),
        Stage("quantised", 45, partial(experts.check_and_time, qwen3.shape, experts.QUANTIZED)),
        Stage("adapters", 35, partial(experts.check_and_time, qwen3.shape, experts.ADAPTED)),
        Stage("time-Liger", 75, partial(timings.against_liger, qwen3)),
    ]


def tune_stages(models: list[Model], rehearse: bool) -> list[Stage]:
    """One for each model and class of tokens. Many tokens come first, and then one."""
    ranked = []
    for model in models:
        counts = token_counts(shape := model.sized(rehearse))
        for rank, tokens in enumerate(counts[:1] if shape.d <= tuned.WHOLE_WIDTH else counts):
            name, share = (
                f"tune-{model.name}-{tuning.class_name(shape, tokens)}",
                25 if rank else 90,
            )
            ranked.append((rank, Stage(name, share, partial(tuning.tune, model, tokens))))
    return [stage for _, stage in sorted(ranked, key=lambda pair: pair[0])]


def _own_model(text: str) -> Model:
    sizes = [int(size) for size in text.split(",") if size.strip().isdecimal()]
    if len(sizes) != 4 or text.count(",") != 3 or min(sizes) < 1 or sizes[3] > sizes[2]:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 2048,768,128,8, with k up to E")
    if sizes[0] % 16 or sizes[1] % 16:
        raise argparse.ArgumentTypeError(f"{text!r}: only multiples of 16 are tuned as d and h")
    many = 65 * sizes[2] // sizes[3] + 1  # the fewest tokens that are of the last class
    return Model("own", Shape(max(8192, many), *sizes), "switch", Shape(many, *sizes))


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    add = shared.add_argument
    add("--out", type=Path, required=True, help="the folder for results.jsonl and log.txt")
    add("--only", nargs="+", metavar="STAGE", help="run the stages whose names start so")
    add("--minutes", type=float, help=f"for the whole run (default: {MINUTES})")
    add("--rehearse", action="store_true", help="run small shapes on an emulator, with no device")
    add("--plant-faults", action="store_true", help="add a stage that crashes, and one that hangs")
    add("--stage", nargs=2, help=argparse.SUPPRESS)  # one stage's name, and the run's stamp

    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    new = partial(commands.add_parser, parents=[shared], allow_abbrev=False)
    check = new("check", help="parity, sanitizers, training on sales, and timings")
    check.add_argument("--data", type=Path, help="M5's folder (default: made-up sales)")
    tune = new("tune", help="search the tiles of each kernel, and write them to tiles.json")
    tune.add_argument(
        "--shape",
        type=_own_model,
        metavar="d,h,E,k",
        help="of your own experts (default: Qwen3's, Mixtral's and the paper's)",
    )
    tune.set_defaults(data=None)
    return parser


def _stages(args: argparse.Namespace) -> list[Stage]:
    """Raises ValueError if the arguments or the machine allow no run."""
    if not args.rehearse and not torch.cuda.is_available():
        raise ValueError("torch finds no GPU. --rehearse runs every stage without one")
    if args.minutes is not None and not 0 < args.minutes < 1e4:
        raise ValueError(f"--minutes is {args.minutes}, but must be above 0 and below 10,000")
    if args.data and not args.stage:
        sales.Sales(args.data)  # a bad file must not cost the minutes before its stage
    if args.command == "check":
        stages = check_stages()
    else:
        stages = tune_stages([args.shape] if args.shape else MODELS, args.rehearse)
    for start in args.only or ():
        if not any(stage.name.startswith(start) for stage in stages):
            names = ", ".join(stage.name for stage in stages)
            raise ValueError(f"--only names {start!r}, but the stages are {names}")
    first, *others = (stage for stage in stages if stage.name.startswith(tuple(args.only or [""])))
    return [first, *(PLANTED if args.plant_faults else ()), *others]


def _run_one(stage: Stage, run: Run) -> None:
    faulthandler.enable()
    with card.opened(run.rehearse):
        for row in stage.rows(run):
            run.write(stage.name, row)


def main() -> int:
    args = (parser := _parser()).parse_args()
    try:
        stages = _stages(args)
        args.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    new_run = partial(Run, args.out, args.data, args.rehearse)
    if args.stage:
        name, stamp = args.stage
        _run_one(next(stage for stage in stages if stage.name == name), new_run(json.loads(stamp)))
        return 0

    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # which ends the stage
    started = datetime.datetime.now(datetime.timezone.utc).isoformat()
    run = new_run({"command": args.command, "started": started, **card.describe(args.rehearse)})
    label = "rehearsal, " if args.rehearse else ""

    def command(stage: Stage) -> list[str]:
        own = "--stage", stage.name, json.dumps(run.stamp)
        return [sys.executable, "-u", "-m", __package__, *sys.argv[1:], *own]

    minutes = args.minutes or (REHEARSAL_MINUTES if args.rehearse else MINUTES)
    verdicts = []
    for end in run_all(run, stages, STARTED + 60 * minutes - time.monotonic(), command):
        print(f"{label}{end['stage']}: {end['verdict']} after {end['took']:.0f} s", flush=True)
        verdicts.append(end["verdict"])
    print(f"\n{summary.tables(run.stamp, run.rows())}\n\nEvery row, and the log, is in {run.out}.")
    return int(not set(verdicts) <= set(GOOD))


if __name__ == "__main__":
    sys.exit(main())
