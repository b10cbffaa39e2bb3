import os

import pytest

from bbtrain.runtime.errors import InputError
from bbtrain.training.wandb_run import wandb_run
from support.wandb_records import read_offline_runs


def test_runs_stay_under_out_and_a_crash_is_marked_failed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    environment = dict(os.environ)
    with wandb_run(tmp_path / "out", {"seed": 3}, "good", "sweep") as run:
        run.log({"loss": 0.5})
    with pytest.raises(ZeroDivisionError), wandb_run(tmp_path / "out", {}, "bad", "sweep"):
        raise ZeroDivisionError
    assert read_offline_runs(tmp_path) == {
        "good": {"group": "sweep", "exit_code": 0, "logged": {"loss"}},
        "bad": {"group": "sweep", "exit_code": 1, "logged": set()},
    }
    assert os.listdir(tmp_path) == ["out"]
    assert dict(os.environ) == environment


def test_an_unknown_mode_is_refused(tmp_path):
    with pytest.raises(InputError, match="offline"), wandb_run(tmp_path, {}, "run", mode="ofline"):
        pass
