"""Pretrain the forecaster's network on made-up demand. shmoe ships with the result."""

from __future__ import annotations

import argparse
import dataclasses

from shmoe.commands import common
from shmoe.errors import InputError
from shmoe.forecast._pretraining.run import Recipe, pretrain


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", metavar="WEIGHTS", help="the file to write")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here, and resume from it"
    )
    parser.add_argument("--weights", metavar="FILE", help="go on from these, and not from new ones")
    parser.add_argument("--device", help="default: cuda if there is one, else cpu")
    for name, default in dataclasses.asdict(Recipe()).items():
        flag = f"--{name.replace('_', '-')}"
        parser.add_argument(flag, type=type(default), default=default, help=f"default: {default}")


def run(args: argparse.Namespace) -> None:
    values = {field.name: getattr(args, field.name) for field in dataclasses.fields(Recipe)}
    for name, value in values.items():
        if not (value > 0 or (value == 0 and name in ("seed", "weight_decay", "balance_weight"))):
            raise InputError(f"--{name.replace('_', '-')} is {value}, but must be above 0")
    if args.d_model % 16:
        raise InputError(f"--d-model is {args.d_model}, but must be a multiple of a head's 16")
    common.check_outputs([args.out, args.checkpoint], [args.weights])
    pretrain(Recipe(**values), args.out, args.checkpoint, args.device, args.weights)
    common.say(f"wrote {args.out}")
