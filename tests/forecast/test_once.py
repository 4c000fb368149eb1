"""Suspects are looked for once, and a stray date meets one rule in frames and in files."""

from unittest import mock

import pandas as pd
import pytest

from shmoe import InputError
from shmoe.cli import main
from shmoe.forecast._data import suspects
from tests.forecast.helpers import quick, sales, write_file


def test_the_command_looks_for_suspects_once(tmp_path):
    df = sales()[["unique_id", "ds", "y"]]
    df.loc[30, "y"] = 90_000
    files = f"--out {tmp_path / 'a.csv'} --totals {tmp_path / 'b.csv'}".split()
    with mock.patch.object(suspects, "find", wraps=suspects.find) as find:
        assert not main(
            ["forecast", str(write_file(tmp_path, df)), "--horizon=7", "--steps=30", *files]
        )
    assert find.call_count == 1


@pytest.mark.parametrize(("date", "may_be_right"), [("2024-09-01", True), ("2042-01-11", False)])
def test_the_reader_offers_to_keep_only_what_a_frame_may_hold(tmp_path, capsys, date, may_be_right):
    df = sales()[["unique_id", "ds", "y"]]
    df.loc[70, "ds"] = pd.Timestamp(date)
    command = ["forecast", str(write_file(tmp_path, df)), "--dry-run"]
    assert main(command) == 1
    assert (f"--until {date} keeps it" in capsys.readouterr().err) == may_be_right
    assert main([*command, "--until", date, "--holes", "zero"]) == (not may_be_right)
    assert ("mistyped" in capsys.readouterr().err) != may_be_right
    with pytest.warns(UserWarning, match="mistyped") if may_be_right else pytest.raises(InputError):
        quick().fit(df)
