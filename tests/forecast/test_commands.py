import subprocess
import sys

import pandas as pd
import pytest
import torch

from shmoe.cli import main
from shmoe.commands import doctor, figures
from tests.forecast.helpers import MEAN, sales, write_file


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sales().to_csv("sales.csv", index=False)

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        return err if status else out

    return run


FORECAST = "forecast sales.csv --horizon 7 --steps 3"


def test_forecast_backtest_plot_and_saved_model(run, tmp_path):
    out = run(f"{FORECAST} --out a.csv --backtest 2 --plot p.png --save model --level 50 95")
    assert "3 series, daily, from 2024-01-01 to 2024-02-29" in out
    assert "SeasonalNaive" in out
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    run("forecast --model model --out b.csv --level 50 95")
    run("forecast sales.csv --model model --out c.csv --level 50 95")
    assert len({(tmp_path / f"{name}.csv").read_text() for name in "abc"}) == 1
    assert pd.read_csv("a.csv").shape == (21, 9)


def test_a_plot_beside_a_backtest_shows_both(run, monkeypatch):
    drawn = []
    monkeypatch.setattr(figures, "image", lambda figure, _: drawn.append(figure) or b"")
    run(f"{FORECAST} --backtest --plot p.png")
    assert {"mean", "backtest's mean"} <= {text.get_text() for text in drawn[0].legends[0].texts}


def test_long_wide_and_one_row_a_sale_agree(run):
    df = sales()[["unique_id", "ds", "y"]]
    df.loc[df["ds"] == "2024-01-01", "y"] = 1
    df.to_csv("long.csv", index=False)
    df.pivot(index="unique_id", columns="ds", values="y").to_excel("wide.xlsx")
    df.loc[df.index.repeat(df["y"]), ["ds", "unique_id"]].to_parquet("log.parquet")
    for name in ("long.csv", "wide.xlsx", "log.parquet"):
        out = run(f"forecast {name} --horizon 7 --steps 3 --out {name}.csv")
        assert pd.read_csv(f"{name}.csv").equals(pd.read_csv("long.csv.csv"))
    assert (
        f"{(df['y'] == 0).sum()} gaps filled with zero sales; {(df['y'] - 1).clip(0).sum()} rows"
        in out
    )


def test_three_ways_to_give_covariates(run):
    df = sales(periods=67)
    df["y"] += 3 * (df["price"] < 2)
    planned = df["ds"] > "2024-02-29"
    df[~planned].to_csv("sales.csv", index=False)
    df[planned].to_csv("future.csv", index=False)
    df.assign(y=df["y"].mask(planned)).to_csv("both.csv", index=False)
    df.pivot(index="unique_id", columns="ds", values="price").to_csv("prices.csv")
    df.groupby("unique_id")["shelf"].first().to_csv("items.csv")

    run(f"{FORECAST} --futr-exog price --stat-exog shelf --future future.csv --out a.csv")
    run(f"{FORECAST.replace('sales', 'both')} --futr-exog price --stat-exog shelf --out b.csv")
    run(f"{FORECAST} --futr-exog price=prices.csv --stat-exog shelf=items.csv --out c.csv")
    run(f"{FORECAST} --out d.csv")
    a, b, c, d = (list(pd.read_csv(f"{name}.csv")[MEAN]) for name in "abcd")
    assert a == b == c != d


def test_several_id_columns(run):
    sales().assign(store="north").to_csv("sales.csv", index=False)
    run(f"{FORECAST} --id-col store unique_id --out a.csv")
    assert set(pd.read_csv("a.csv")["unique_id"]) == {"north/a", "north/b", "north/c"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast absent.csv --horizon 7 --out o.csv", "no file absent.csv"),
        ("forecast sales.csv --out o.csv", "--horizon"),
        (FORECAST, "nothing to do"),
        (f"{FORECAST} --out sales.csv", "would be overwritten"),
        (f"{FORECAST} --out nowhere/o.csv", "does not exist"),
        (f"{FORECAST} --out o.csv --plot p.txt", "must end in"),
        (f"{FORECAST} --out o.csv --futr-exog price", "--future"),
        (f"{FORECAST} --out o.csv --target-col visits", "row 2: visits is -0.06"),
        (f"{FORECAST} --out o.csv --backtest 0", "n_windows is 0"),
        (f"{FORECAST} --out o.csv --freq fortnight", "freq is 'fortnight'"),
        ("forecast --model sales.csv --out o.csv", "not a shmoe model"),
        ("m5 .", "no sales_train_evaluation.csv"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_file(run, tmp_path, line, message):
    assert message in run(line, status=1)
    assert [path.name for path in tmp_path.iterdir()] == ["sales.csv"]


def test_doctor(run, monkeypatch):
    from shmoe.ops import backends

    obstacle = backends.obstacle
    monkeypatch.setattr(
        backends, "obstacle", lambda n, *a: "slow" if n == "triton" else obstacle(n, *a)
    )
    out = run("doctor --device cpu")
    assert out.count(" ok ") == 14
    assert "backend='auto' takes native" in out
    monkeypatch.setattr(doctor, "likelihood_error", lambda *_: float("nan"))
    run("doctor --device cpu", status=1)


def test_doctor_checks_float32_without_tf32(monkeypatch):
    """As GPU containers set it with TORCH_ALLOW_TF32_CUBLAS_OVERRIDE."""
    seen = []
    monkeypatch.setattr(doctor, "_error_of", lambda _: seen.append(precision()) or 0.0)
    precision = torch.get_float32_matmul_precision
    torch.set_float32_matmul_precision("high")
    try:
        doctor.layer_error("torch", torch.device("cpu"), torch.float32, 8)
        assert (seen, precision()) == (["highest"] * 2, "high")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_doctors_benchmark(run, monkeypatch):
    monkeypatch.setattr(doctor, "TIMED_SIZES", (16, 16, 2))
    monkeypatch.setattr(doctor.speed, "SECONDS_A_RACE", 0)
    *_, header, _, row = run("doctor --benchmark --device cpu").splitlines()
    kind, parity, *figures = row.strip("| ").split(" | ")
    assert (kind, parity[:2], row.count("|")) == ("float32", "ok", header.count("|"))
    assert all(float(figure.removesuffix("x")) > 0 for figure in figures)
    monkeypatch.setattr(doctor, "_error_of", lambda _: float("nan"))
    run("doctor --benchmark --device cpu", status=1)


def test_a_forecast_without_training_loads_no_compiler_and_little_of_scipy(tmp_path):
    path = write_file(tmp_path, sales()[["unique_id", "ds", "y"]])
    arguments = ["forecast", str(path), "--horizon", "7", "--steps", "0", "--device", "cpu"]
    code = (
        f"import sys, shmoe.cli; assert not shmoe.cli.main({[*arguments, '--out', 'out.csv']});"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    heavy = {"torch._dynamo", "triton", *(f"scipy.{n}" for n in ("signal", "stats", "optimize"))}
    assert heavy.isdisjoint(loaded)
