"""What users of Lightning, Hydra and wandb expect to work."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import hydra
import pytest
import torch
import yaml
from hydra.core.global_hydra import GlobalHydra
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

import bbtrain
from bbtrain.reports.sweep_folder import read_metrics, read_records
from bbtrain.training.hardware import trainer_arguments
from support.drive import TINY
from support.interruption import interrupt_at_step
from support.wandb_records import read_offline_runs

NETWORKS = {
    "detector": {"name": "pyramid", "backbone": "test_resnet", "width": 32},
    "refiner": {"backbone": "test_resnet", "crop_size": 32},
    "pretrained": False,
}


class Witness(Callback):
    def on_validation_end(self, trainer, module):
        seen = [type(trainer.optimizers[0]).__name__, float(trainer.callback_metrics["val/error"])]
        Path(trainer.default_root_dir, "seen.json").write_text(json.dumps(seen))


def test_the_groups_choose_what_trains_and_what_logs(cli, drives, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    keys = {"trainer.max_steps": 4, "trainer.log_every_n_steps": 1, "trainer.val_check_interval": 2}
    keys |= {"+callbacks.own._target_": "mine.Witness", "loss.finder_weight": 0}
    done = cli("train", data=drives, optimizer="adamw", logger="csv", out=tmp_path, **keys, **TINY)
    assert done.code == 0, done.err
    with (tmp_path / "csv/version_0/metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["loss/finder_score"]) for row in rows if row["loss"]] == [0] * 4
    errors = [float(row["val/error"]) for row in rows if row["val/error"]]
    assert len(errors) == 2 and read_metrics(tmp_path)["best.error"] == pytest.approx(min(errors))
    assert json.loads((tmp_path / "seen.json").read_text()) == ["AdamW", pytest.approx(errors[-1])]
    assert json.loads((tmp_path / "run.json").read_text())["hardware"]["device"] in done.err


def test_a_resumed_run_keeps_its_wandb_id(cli, drives, tmp_path, monkeypatch):
    keys = TINY | {"data": drives, "steps": 3, "checkpoint_seconds": 0, "wandb.mode": "offline"}
    with monkeypatch.context() as patch:
        interrupt_at_step(patch, 2)
        assert cli("train", out=tmp_path, **keys).code == 130
    first = json.loads((tmp_path / "run.json").read_text())["id"]
    assert cli("train", out=tmp_path, **keys).code == 0
    assert {path.name for path in tmp_path.rglob("*.wandb")} == {f"run-{first}.wandb"}
    (run,) = read_offline_runs(tmp_path, "project").values()
    assert run["project"] == "bbtrain" and "val/error" in run["logged"]


def test_a_users_own_trainer_fits_both_modules(drives, tmp_path):
    def fit(module, data, *callbacks):
        quiet = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
        trainer = Trainer(
            accelerator="cpu", max_steps=2, val_check_interval=2, callbacks=list(callbacks), **quiet
        )
        trainer.fit(module, data)

    data = bbtrain.DetectorDataModule(drives, batch={"window_size": 64, "crops": 4}, val_frames=2)
    model = data.new_model(**NETWORKS)
    before, best = model.detector.refiner.head.hidden.weight.clone(), ModelCheckpoint(monitor="val/error")
    fit(bbtrain.DetectorModule(model), data, best, bbtrain.Schedule(), bbtrain.BestModel())
    assert not bbtrain.load_model(tmp_path).detector.refiner.head.hidden.weight.equal(before)
    assert best.best_model_score == pytest.approx(bbtrain.load_model(tmp_path).run["validation_error"])

    clips = bbtrain.FinetuneDataModule(drives, model, batch={"clips": 2, "frames": 8}, crops=30)
    fit(module := bbtrain.FinetuneModule(model, "bearing_box"), clips)
    module.save(tmp_path / "tuned.pt")
    learned = bbtrain.load_model(tmp_path / "tuned.pt").noise["bearing_box"]["generic"]
    assert learned != bbtrain.build_estimator("bearing_box", "generic").noise()


def test_python_trains_as_the_command_does_also_inside_a_hydra_program(cli, drives, tmp_path):
    assert cli("train", data=drives, steps=2, out=tmp_path / "command", **TINY).code == 0
    with hydra.initialize(version_base="1.3"):
        own = GlobalHydra.instance().hydra
        results = bbtrain.train([drives], tmp_path / "python", steps=2, **TINY)
        assert GlobalHydra.instance().hydra is own
    assert results == json.loads((tmp_path / "python/metrics.json").read_text())
    runs = (bbtrain.load_model(tmp_path / name).detector.state_dict() for name in ("command", "python"))
    torch.testing.assert_close(*runs, rtol=0, atol=0)
    scores = bbtrain.evaluate(
        tmp_path / "python", drives, tmp_path / "scores", every=20, estimator="fixed_size"
    )
    assert scores == json.loads((tmp_path / "scores/metrics.json").read_text())
    with pytest.raises(bbtrain.InputError, match="'minutes'"):
        bbtrain.train(drives, tmp_path / "typo", minuts=1)


def test_optuna_is_told_each_jobs_validation_error(cli, drives, tmp_path):
    search = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=1", "learning_rate=interval(0.001,0.02)"]
    done = cli("train", "--multirun", *search, data=drives, steps=1, out=tmp_path, **TINY)
    assert done.code == 0, done.err
    (name,) = read_records(tmp_path)
    results = yaml.safe_load((tmp_path / "jobs/optimization_results.yaml").read_text())
    assert results["best_value"] == read_metrics(tmp_path / name)["best.error"]
    config = json.loads((tmp_path / name / "run.json").read_text())["config"]
    assert results["best_params"] == {"learning_rate": config["learning_rate"]}


def test_a_sweeps_job_may_use_several_processes(drives, tmp_path):
    keys = TINY | {"data": drives, "steps": 2, "trainer.devices": 2, "seed": "range(3,4)", "out": tmp_path}
    command = [sys.executable, "-m", "bbtrain", "train", "-m", *(f"{k}={v}" for k, v in keys.items())]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    run = json.loads((tmp_path / "job/run.json").read_text())
    assert (run["seed"], run["hardware"]["processes"]) == (3, 2)


@pytest.mark.parametrize(
    ("step", "devices", "expected"),
    [
        ((4, 2), 1, (2, 2, "SLURM")),
        ((2, 1), 2, (2, 1, "SLURM")),
        ((1, 1), 4, (4, 1, "Lightning")),
        (None, 1, (1, 1, "Lightning")),
    ],
)
def test_the_tasks_of_srun_are_the_processes_of_one_run(monkeypatch, step, devices, expected):
    monkeypatch.setattr(os, "environ", {"SLURM_NTASKS": str(step[0] if step else 2)})
    if step:
        os.environ |= {"SLURM_STEP_NUM_TASKS": str(step[0]), "SLURM_STEP_NUM_NODES": str(step[1])}
    found = trainer_arguments({"accelerator": "cpu", "devices": devices, "num_nodes": 1})
    environment = type(found["plugins"][0]).__name__.removesuffix("Environment")
    assert (found["devices"], found["num_nodes"], environment) == expected


def test_early_stopping_acts_after_each_validation(cli, drives, tmp_path, monkeypatch):
    monkeypatch.setattr(bbtrain.DetectorModule, "validation_figures", lambda self: {"error": 1.0})
    keys = {"callbacks": ["default", "early_stopping"], "callbacks.early_stopping.patience": 1}
    assert cli("train", data=drives, steps=8, out=tmp_path, **keys, **TINY).code == 0
    assert read_metrics(tmp_path)["steps"] == 6  # Validations follow steps 4, 6, 7 and 8.


def test_a_fast_dev_run_leaves_out_alone(cli, drives, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    done = cli("train", "trainer.fast_dev_run=true", data=drives, out=tmp_path / "run", **TINY)
    assert done.code == 0 and not (tmp_path / "run").exists() and list(tmp_path.glob("*/model.pt"))
