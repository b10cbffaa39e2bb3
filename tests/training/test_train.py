import json
import shutil
import subprocess
import sys
import time
from importlib.metadata import EntryPoint

import numpy as np
import pytest
import torch

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import spread_frames, training_spans
from bbtrain.detectors.model import load_model
from bbtrain.evaluation.detection import score_detections
from bbtrain.training.callbacks import learning_rate_factor
from bbtrain.training.modules import DetectorModule
from bbtrain.training.muon import Muon, whitening
from support.drive import TINY
from support.interruption import interrupt_at_step


def weights(run):
    return load_model(run).detector.state_dict()


def metrics(run):
    return json.loads((run / "metrics.json").read_text())


@pytest.fixture
def last_is_best(monkeypatch):
    monkeypatch.setattr(DetectorModule, "validation_figures", lambda self: {"error": -self.global_step})


def test_training_learns_a_car_of_a_size_never_seen(drives, trained):
    model, sequence = load_model(trained), Dataset.open(drives).split("test")[0]
    figures = score_detections(model.detector, [(sequence, k) for k in range(0, 40, 5)]).summary()
    assert figures["recall"] == 1 and figures["corner_error"] < 0.04
    length, spread, _ = model.detector.priors["Car"]
    assert (length, spread) == pytest.approx((np.sqrt(4.0 * 2.5), np.log(4.0 / 2.5) / 2), rel=0.01)
    assert model.run["data"] == {str(drives): Dataset.open(drives).fingerprint()}


def test_a_seed_repeats_and_an_interrupted_run_resumes_to_the_same_weights(
    cli, drives, tmp_path, monkeypatch, last_is_best
):
    keys = {"data": drives, "steps": 6, "checkpoint_seconds": 0.0, **TINY}
    assert cli("train", out=tmp_path / "whole", **keys).code == 0
    assert cli("train", out=tmp_path / "other", seed=1, **keys).code == 0
    losses, steps = DetectorModule.loss_terms, []

    def interrupted_once(self, batch):
        steps.append(self.trainer.global_step)
        if len(steps) == 4:
            raise KeyboardInterrupt
        return losses(self, batch)

    monkeypatch.setattr(DetectorModule, "loss_terms", interrupted_once)
    assert cli("train", out=tmp_path / "cut", **keys).code != 0
    assert "unfinished run with another seed" in cli("train", out=tmp_path / "cut", seed=1, **keys).err
    assert cli("train", out=tmp_path / "cut", **keys).code == 0
    assert steps == [0, 1, 2, 3, 3, 4, 5]
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)
    key = "refiner.head.hidden.weight"
    assert not weights(tmp_path / "other")[key].equal(weights(tmp_path / "whole")[key])


def test_a_killed_run_resumes(cli, drives, tmp_path, last_is_best):
    keys = {"data": drives, "steps": 12, "checkpoint_seconds": 0.0, "out": tmp_path, **TINY}
    command = [sys.executable, "-m", "bbtrain", "train", *(f"{key}={value}" for key, value in keys.items())]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "resume.ckpt").exists():
            time.sleep(0.01)
        process.kill()
    outcome = cli("train", **keys)
    assert outcome.code == 0 and "Resuming" in outcome.err
    assert metrics(tmp_path)["steps"] == 12


def test_a_budget_that_is_already_spent_still_leaves_a_model(cli, drives, tmp_path):
    assert cli("train", data=drives, minutes=0.001, out=tmp_path, **TINY).code == 0
    assert metrics(tmp_path)["steps"] == 1 and load_model(tmp_path).run["step"] == 1


def test_yolo_trains_in_bf16_on_two_datasets_with_clicked_corners(cli, drives, tmp_path):
    shutil.copytree(drives, tmp_path / "clicked")
    for table in (tmp_path / "clicked").glob("*/labels.csv"):
        table.write_text(
            "".join(",".join(row.split(",")[:21]) + "\n" for row in table.read_text().splitlines())
        )
    keys = {key: value for key, value in TINY.items() if not key.startswith("detector.")}
    keys |= {"detector": "yolo", "hardware.precision": "bf16", "val_frames": 1}
    assert cli("train", data=[drives, tmp_path / "clicked"], steps=2, out=tmp_path / "run", **keys).code == 0
    assert all(value.isfinite().all() for value in weights(tmp_path / "run").values())


def test_a_refiner_can_be_trained_alone(cli, drives, trained, tmp_path, last_is_best):
    assert (
        cli("train", data=drives, model=trained, steps=2, out=tmp_path, **TINY | {"batch.windows": 0}).code
        == 0
    )
    before = weights(trained)
    assert {key.split(".")[0] for key, new in weights(tmp_path).items() if not new.equal(before[key])} == {
        "refiner"
    }


def test_a_corrupt_image_is_named(cli, drives, tmp_path):
    shutil.copytree(drives, tmp_path / "data")
    for image in (tmp_path / "data").glob("0000/images/*"):
        image.write_bytes(b"not a picture")
    outcome = cli(
        "train", data=tmp_path / "data", steps=5, out=tmp_path / "run", **TINY, **{"hardware.workers": 1}
    )
    assert outcome.code and "0000/images/0000" in outcome.err and "Traceback" not in outcome.err


def test_without_a_val_split_the_end_of_train_is_held_out(drives):
    dataset = Dataset.open(drives)
    del dataset.splits["val"]
    training, validation = (spread_frames(spans, 1000) for spans in training_spans(dataset))
    frames = [(sequence.name, frame) for sequence, frame in training + validation]
    assert frames == [(name, frame) for name in ("0000", "0001") for frame in range(40)]
    assert len(validation) == 6


@pytest.mark.parametrize("verb", ["train", "finetune"])
def test_two_processes_share_a_run(drives, trained, tmp_path, verb):
    keys = TINY if verb == "train" else {"model": trained, "batch.clips": 2, "batch.frames": 8, "crops": 40}
    keys = keys | {
        "data": drives,
        "steps": 3,
        "hardware.devices": 2,
        "checkpoint_seconds": 0.0,
        "out": tmp_path,
    }
    command = [sys.executable, "-m", "bbtrain", verb, *(f"{key}={value}" for key, value in keys.items())]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert metrics(tmp_path)["steps"] == 3 and done.stdout.count("Next:") == 1


def test_the_schedule_rises_and_falls():
    assert learning_rate_factor(0) < 0.2 and learning_rate_factor(0.1) == 1 and learning_rate_factor(1) < 0.02


def test_whitening_evens_out_singular_values_and_keeps_the_vectors():
    matrix = torch.randn(16, 200, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    uneven = left * torch.logspace(0, -1.3, 16) @ right
    found = left.T @ whitening(uneven) @ uneven @ right.T / uneven.norm()
    assert ((found.diag() > 0.6) & (found.diag() < 1.25)).all()
    torch.testing.assert_close(found, found.diag().diag(), atol=1e-3, rtol=0)


def test_a_finished_run_outlives_a_rerun_that_is_cut_short(cli, drives, trained, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    shutil.copytree(trained, tmp_path / "run")
    monkeypatch.setattr(DetectorModule, "loss_terms", interrupted)
    for _ in range(2):
        assert cli("train", data=drives, steps=2, out=tmp_path / "run", **TINY).code != 0
    torch.testing.assert_close(weights(tmp_path / "run" / "earlier_model.pt"), weights(trained))


def test_an_installed_finder_can_be_chosen(cli, drives, tmp_path, monkeypatch, last_is_best):
    point = EntryPoint("mine", "bbtrain.detectors.pyramid:PyramidFinder", "bbtrain.finders")
    monkeypatch.setattr("bbtrain.detectors.detector.entry_points", lambda group: [point])
    keys = {key: value for key, value in TINY.items() if not key.startswith("detector.")}
    keys |= {"detector.plugin": "mine", "detector.settings": {"backbone": "test_resnet", "width": 16}}
    assert cli("train", detector="plugin", data=drives, steps=1, out=tmp_path, **keys).code == 0
    assert load_model(tmp_path).detector.settings["finder"] == {
        "name": "mine",
        "backbone": "test_resnet",
        "width": 16,
    }


@pytest.mark.parametrize(
    "keys", [{"augment.backgrounds": "absent"}, {"refiner.backbone": "resnet18.a1_in1kk"}]
)
def test_a_mistyped_value_costs_no_earlier_run(cli, drives, trained, tmp_path, keys):
    shutil.copytree(trained, tmp_path / "run")
    outcome = cli("train", data=drives, steps=1, out=tmp_path / "run", **TINY | keys)
    assert outcome.code == 1 and next(iter(keys.values())) in outcome.err
    assert metrics(tmp_path / "run") == metrics(trained) and (tmp_path / "run/model.pt").is_file()


def test_muon_turns_a_weight_and_keeps_its_norm():
    generator = torch.Generator().manual_seed(0)
    first, wanted = torch.randn(2, 16, 16, generator=generator)
    weight = torch.nn.Parameter(first.clone())
    optimizer = Muon([{"params": [weight], "lr": 0.05, "orthogonal": True}])
    for _ in range(300):
        weight.grad = torch.randn(16, 16, generator=generator) - wanted
        optimizer.step()
    assert weight.norm().item() == pytest.approx(first.norm().item(), rel=1e-4)
    assert torch.cosine_similarity(weight.flatten(), wanted.flatten(), 0) > 0.7


def test_a_run_of_format_1_that_was_cut_short_resumes(cli, drives, tmp_path, monkeypatch, last_is_best):
    keys = {"data": drives, "steps": 6, "checkpoint_seconds": 0.0, **TINY}
    assert cli("train", out=tmp_path / "whole", **keys).code == 0
    with monkeypatch.context() as patch:
        interrupt_at_step(patch, 4)
        assert cli("train", out=tmp_path / "cut", **keys).code == 130
    stored = torch.load(tmp_path / "cut/resume.ckpt")
    old = {"seconds": 2.0, "first_step_at": 1.0, "validation_seconds": 0.1, "steps": 4, "share": 4 / 6}
    stored["callbacks"] = {"Supervisor": old | stored["callbacks"]["Report"]}
    torch.save(stored, tmp_path / "cut/resume.ckpt")
    assert "from step 4" in cli("train", out=tmp_path / "cut", **keys).err
    torch.testing.assert_close(weights(tmp_path / "cut"), weights(tmp_path / "whole"), rtol=0, atol=0)
