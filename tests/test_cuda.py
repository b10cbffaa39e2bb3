"""The paths that only a GPU takes."""

import json

import pytest
import torch

from bbtrain import Measurement, build_estimator, run_filter
from support.drive import TINY, write_drive
from support.scenarios import drone
from support.synthetic import DRIFTING, detect

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


@pytest.mark.parametrize("name", ["size_bank", "bearing_box"])
def test_a_filter_and_its_gradient_agree_with_the_cpu(name):
    results = []
    for device in ("cpu", "cuda"):
        estimator, guess = build_estimator(name, "multicopter").to(device), torch.tensor([0.6], device=device)
        measurements = Measurement(*(field.to(device) for field in detect([drone(60)], DRIFTING, 0)))
        depth = run_filter(estimator, measurements, guess, guess).depth
        gradients = torch.autograd.grad(depth.sum(), list(estimator.parameters()), materialize_grads=True)
        results.append([each.cpu() for each in (depth, *gradients)])
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("learn", ["trust", "all"])
def test_training_fine_tuning_and_scoring(cli, tmp_path, learn):
    for name, length in {"0000": 4.0, "0001": 2.5, "0002": 3.0}.items():
        write_drive(tmp_path / "kitti", name, length)
    data, keys = tmp_path / "data", {"trainer": "gpu", "logger": None}
    assert cli("import", format="kitti_tracking", source=tmp_path / "kitti", val="[0002]", out=data).code == 0
    assert cli("train", data=data, steps=200, out=tmp_path / "a", **TINY, **keys).code == 0
    keys |= {"model": tmp_path / "a", "batch.frames": 8, "crops": 80, "learn": learn}
    assert cli("finetune", data=data, steps=5, out=tmp_path / "b", **keys).code == 0
    assert cli("eval", model=tmp_path / "b", data=data, split="val", out=tmp_path / "c").code == 0
    assert json.loads((tmp_path / "b/metrics.json").read_text())["last"]["error"] < 0.75
