import os

import pytest
from lightning.pytorch.loggers import WandbLogger

from bbtrain.runtime.errors import InputError
from bbtrain.training.wandb_run import wandb_session
from support.wandb_records import read_offline_runs


def test_runs_stay_under_out_and_a_crash_is_marked_failed(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    environment = dict(os.environ)
    with wandb_session(tmp_path / "out", "good", run_group="sweep"):
        WandbLogger(save_dir=tmp_path / "out").log_metrics({"loss": 0.5})
    with pytest.raises(ZeroDivisionError), wandb_session(tmp_path / "out", "bad", run_group="sweep"):
        WandbLogger(save_dir=tmp_path / "out").log_hyperparams({"seed": 3})
        raise ZeroDivisionError
    assert read_offline_runs(tmp_path) == {
        "good": {"group": "sweep", "exit_code": 0, "logged": {"loss", "trainer/global_step"}},
        "bad": {"group": "sweep", "exit_code": 1, "logged": set()},
    }
    assert os.listdir(tmp_path) == ["out"]
    assert dict(os.environ) == environment


def test_an_unknown_mode_is_refused(tmp_path):
    with pytest.raises(InputError, match="offline"), wandb_session(tmp_path, "run", mode="ofline"):
        pass


@pytest.mark.parametrize(
    ("environment", "given", "expected"),
    [
        ({}, None, "offline"),
        ({"WANDB_MODE": "disabled"}, None, "disabled"),
        ({"WANDB_MODE": "disabled"}, "offline", "offline"),
        ({"WANDB_SWEEP_ID": "abc"}, None, "online"),
    ],
)
def test_the_key_beats_the_environment_which_beats_the_default(
    tmp_path, monkeypatch, environment, given, expected
):
    monkeypatch.delenv("WANDB_MODE", raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with wandb_session(tmp_path, "run", mode=given):
        assert os.environ["WANDB_MODE"] == expected


def test_a_callers_own_run_goes_on(tmp_path):
    import wandb

    with wandb_session(tmp_path, "callers", mode="disabled"):
        run = wandb.init()
        with wandb_session(tmp_path, "ours"):
            pass
        assert wandb.run is run
