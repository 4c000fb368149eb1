"""Saving, resuming, stopping and torchrun. Run as a module, this file is the child process."""

import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal

import shmoe
from shmoe.forecast._data.frames import to_panel
from shmoe.forecast._inputs.schema import Schema
from shmoe.forecast._inputs.windows import Windows
from shmoe.forecast._model import distributed
from shmoe.forecast._model.distributed import pick_device
from shmoe.forecast._paths.joint import Paths
from shmoe.forecast._pretraining import run
from shmoe.forecast._store import storage
from shmoe.forecast._training.batches import Batches
from shmoe.forecast._training.loop import Trainer
from shmoe.forecast._training.sampling import Sampler
from shmoe.forecast._training.starts import Start
from tests.forecast.helpers import COVARIATES, MEAN, plan, quick, sales, trainer_of
from tests.parity import assert_close
from tests.torchrun import torchrun

RESUMABLE = {
    **COVARIATES,
    "max_steps": 20,
    "checkpoint_steps": 5,
    "val_size": 7,
    "val_check_steps": 4,
}


def child(*arguments):
    command = [sys.executable, "-m", __name__, str(torch.get_num_threads()), *map(str, arguments)]
    return subprocess.run(command, cwd=Path(__file__).parents[2]).returncode


def forecast(model):
    return model.predict(plan(model))


@pytest.fixture
def saved(tmp_path):
    model = quick(**COVARIATES).fit(sales())
    model.save(tmp_path / "model")
    return model, tmp_path / "model"


def test_a_fresh_process_gives_identical_forecasts(saved, tmp_path):
    assert child("predict", saved[1], tmp_path / "out.parquet") == 0
    assert_frame_equal(
        pd.read_parquet(tmp_path / "out.parquet"), forecast(saved[0]), check_exact=True
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda df: df.assign(unique_id=df["size"].astype("int16")),
        lambda df: df.assign(unique_id=pd.Categorical(df["unique_id"], ["c", "z", "b", "a"], True)),
        lambda df: df.assign(ds=df["ds"].dt.tz_localize("America/New_York").dt.as_unit("s")),
        lambda df: df.assign(ds=df["ds"].dt.day_of_year),
    ],
)
def test_ids_and_dates_keep_their_types(change, tmp_path):
    model = quick().fit(change(sales()))
    model.save(tmp_path / "model")
    loaded = shmoe.Forecaster.load(tmp_path / "model", device="cpu")
    assert_frame_equal(loaded.predict(), model.predict(), check_exact=True)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: data[:-99] + bytes([data[-99] ^ 1]) + data[-98:], "checksum"),
        (
            lambda data: data.replace(b'"version":"5"', b'"version":"9"'),
            "version 9.*upgrade shmoe",
        ),
        (lambda data: data.replace(b"shmoe model", b"other model"), "not a shmoe model"),
    ],
)
def test_a_damaged_or_newer_file(saved, spoil, message):
    saved[1].write_bytes(spoil(saved[1].read_bytes()))
    with pytest.raises(shmoe.InputError, match=message):
        shmoe.Forecaster.load(saved[1])


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = saved[1].read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        quick().fit(sales()).save(saved[1])
    assert [path.read_bytes() for path in saved[1].parent.iterdir()] == [before]


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path = tmp_path / "checkpoint"
    assert child("die", path) == -signal.SIGKILL
    assert storage.read(path, "checkpoint")[0]["counters"][0] == 10
    resumed = quick(**RESUMABLE, checkpoint=path).fit(sales())
    assert_frame_equal(
        forecast(resumed), forecast(quick(**RESUMABLE).fit(sales())), check_exact=True
    )
    with pytest.raises(shmoe.InputError, match="other data or settings"):
        quick(**RESUMABLE, checkpoint=path).fit(sales(periods=61))


def test_a_non_finite_loss_keeps_the_last_good_weights():
    model = quick(learning_rate=1e30)
    with pytest.raises(shmoe.TrainingDiverged, match="not finite at step 2"):
        model.fit(sales())
    assert_frame_equal(model.predict(), quick(learning_rate=0, max_steps=1).fit(sales()).predict())


@pytest.mark.parametrize("spoiled", [math.nan, math.inf])
@pytest.mark.parametrize("where", ["loss", "weights"])
def test_divergence_between_two_checks(tmp_path, spoiled, where):
    """Step 29 is bad. A later one that looks good must not count, nor reach the checkpoint."""

    def trainer(**options):
        settings = quick(max_steps=60, checkpoint_steps=20, **options).settings
        return trainer_of(sales(), settings)

    diverging, stopped = trainer(checkpoint=tmp_path / "checkpoint"), trainer()
    loss = diverging._loss

    def spoiling(forward):
        is_bad = diverging.state.step == 28
        if is_bad and where == "weights":
            forward.head.proj.weight.data.fill_(spoiled)
        return loss(forward) + (spoiled if is_bad else 0)

    diverging._loss = spoiling
    with pytest.raises(shmoe.TrainingDiverged, match="not finite at step 29"):
        diverging.run()
    for _ in range(28):
        stopped._step(stopped.state.model)
    assert_close(diverging.result.state_dict(), stopped.result.state_dict(), 0)
    assert storage.read(tmp_path / "checkpoint", "checkpoint")[0]["counters"][0] == 20


@pytest.mark.parametrize(
    ("name", "expected"), [(None, "cuda:3"), ("cuda", "cuda:3"), ("cuda:1", "cuda:1")]
)
def test_each_rank_takes_its_own_gpu(monkeypatch, name, expected):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "empty", lambda _, device: SimpleNamespace(device=device))
    assert pick_device(name) == expected


def test_early_stopping_returns_the_best_weights():
    settings = quick(max_steps=2000, val_size=14, val_check_steps=10, learning_rate=0.05).settings
    trainer = trainer_of(sales(), settings)
    trainer.run()
    assert trainer.state.step < 500
    assert trainer.state.checks_since_best == 3
    best, trainer.state.best_loss = trainer.state.best_loss, np.inf
    trainer._validate()
    assert trainer.state.best_loss == best


def two_rank_model():
    # The balance loss is per rank, so only the rest of the objective can match one process.
    return quick(**COVARIATES, balance_weight=0, batch_size=15, val_size=7).fit(sales())


def two_rank_tuning():
    options = {"balance_weight": 0, "batch_size": 15, "input_size": None, "max_steps": 4}
    return quick(**COVARIATES, **options).fit(sales(range(8)))


@pytest.mark.distributed
def test_two_ranks_train_the_model_of_one(tmp_path):
    torchrun(__name__, 1, "train", tmp_path / "model")
    actual = forecast(shmoe.Forecaster.load(tmp_path / "model"))
    np.testing.assert_allclose(actual[MEAN], forecast(two_rank_model())[MEAN], rtol=1e-4)
    tuned = forecast(shmoe.Forecaster.load(tmp_path / "model.tuned"))
    np.testing.assert_allclose(tuned[MEAN], forecast(two_rank_tuning())[MEAN], rtol=1e-3)
    assert storage.read(tmp_path / "model.net", "pretrained network")[0]["about"]["ranks"] == 2
    for shared, alone in zip(
        pd.read_pickle(tmp_path / "model.pkl"),
        many_results(shmoe.Forecaster.load(tmp_path / "model")),
        strict=True,
    ):
        assert_frame_equal(shared, alone)


def many_results(model):
    df = sales(range(2400), periods=2)  # three chunks of the network's
    asked = {"futr_df": plan(model, df), "df": df, "n_paths": 10}
    return model.simulate(**asked), model.predict_totals(**asked, by="shelf", periods=3)


def shared_prediction(model, path):
    """Each rank must do part of the work, and a rank alone must not wait for the other for ever."""
    distributed.PATIENCE, forecast_rows, drawn_rows = 60, [], []
    model.fitted.network.register_forward_pre_hook(
        lambda _, x: forecast_rows.append(len(x[0].last))
    )
    chunks = Paths.chunks
    Paths.chunks = lambda paths, rows: drawn_rows.append(len(rows)) or chunks(paths, rows)
    results = many_results(model)
    assert 0 < sum(forecast_rows) < 2 * 2400 * 0.6
    assert drawn_rows == [1200, 1200]
    if distributed.is_main():
        pd.to_pickle(results, f"{path}.pkl")
        distributed.PATIENCE = 0
        assert len(model.predict_totals(plan(model), periods=2)) == 3


def main(threads, task, path, out=None):
    torch.set_num_threads(int(threads))
    if task == "predict":
        forecast(shmoe.Forecaster.load(path, device="cpu")).to_parquet(out)
    elif task == "train":
        model = two_rank_model()
        assert torch.distributed.get_world_size() == 2
        model.save(path)
        tuned = two_rank_tuning()
        time.sleep(0.5 * distributed.is_main())
        tuned.save(f"{path}.tuned")
        assert shmoe.Forecaster.load(f"{path}.tuned").settings.max_steps == 4
        if distributed.is_main():
            tuned.save(f"{path}.alone")
        run.POOL_BATCHES = 2
        own = run.pretrain(run.Recipe(3, batch_size=8, d_model=16), f"{path}.net", None, "cpu")
        first = own.head.proj.weight.detach().clone()
        torch.distributed.broadcast(first, 0)
        assert torch.equal(first, own.head.proj.weight)
        shared_prediction(model, path)
    else:
        step = Trainer._step

        def die_midway(trainer, forward):
            if trainer.state.step == 13:
                os.kill(os.getpid(), signal.SIGKILL)
            return step(trainer, forward)

        Trainer._step = die_midway
        quick(**RESUMABLE, checkpoint=path).fit(sales())


def test_a_run_from_given_weights_leaves_them_alone():
    model = quick().fit(sales())
    (network, schema, history), before = model.fitted, model.predict()
    trainer = Trainer(history, model.settings, Start(network, schema))
    torch.testing.assert_close(trainer.result.state_dict(), network.state_dict(), rtol=0, atol=0)
    trainer.run()
    assert not torch.equal(trainer.result.head.proj.weight, network.head.proj.weight)
    assert model.predict().equals(before)


def test_batches_do_not_depend_on_how_many_are_cut_at_once(set_threads):
    settings = quick(**COVARIATES, unknown_rate=0.3, batch_size=150).settings
    panel = to_panel(sales(periods=400), None, settings)[0]
    windows = Windows(panel, schema := Schema.fit(panel, settings))
    set_threads(3)
    batches, sampler = Batches(windows, settings, 20), Sampler(panel, schema, settings.recency)
    for step in (*range(4, 16), 2):
        rng = np.random.default_rng([settings.seed, step])
        expected = windows.batch(*sampler.draw(rng, 150), rng, 0.3)
        batch, rest = batches.take(step)
        torch.testing.assert_close(batch, expected, rtol=0, atol=0)
        assert rest.random() == rng.random()


if __name__ == "__main__":
    main(*sys.argv[1:])
