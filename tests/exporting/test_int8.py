"""Networks in 8-bit integers, from the trained checkpoint of the first release."""

import zipfile
from pathlib import Path

import numpy as np
import onnx
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.evaluation.detection import score_detections
from bbtrain.exporting import quantising
from bbtrain.runtime.tracking.bundle import load_bundle, read_manifest


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    with zipfile.ZipFile(Path(__file__).parents[1] / "fixtures/format_1.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture
def export(cli, kept, tmp_path, monkeypatch):
    monkeypatch.setattr("bbtrain.exporting.agreement.FRAMES", 4)
    monkeypatch.setattr(quantising, "FRAMES", 8)
    return lambda **keys: cli("export", model=kept / "model.pt", estimator="fixed_size", out=tmp_path, **keys)


def test_int8_finds_the_corners_that_float32_does(export, kept, tmp_path):
    assert "int8" in export(data=kept / "drives").out

    (drive,) = Dataset.open(kept / "drives").split("val")
    engines = [load_bundle(tmp_path, int8=int8) for int8 in (True, False)]
    small, exact = (score_detections(each, [(drive, k) for k in range(1, 40, 6)]).cases for each in engines)
    assert [each.provider for each in engines] == ["CPUExecutionProvider, in int8", "CPUExecutionProvider"]
    assert small.figures()["recall"] == 1
    assert 0 < np.abs(small.corner_error - exact.corner_error).mean() < 0.005
    for name in ("finder", "refiner"):
        weights = onnx.load(tmp_path / f"{name}_int8.onnx").graph.initializer
        assert {each.data_type for each in weights if len(each.dims) == 4} == {onnx.TensorProto.INT8}


def test_a_network_that_int8_moves_too_far_stays_in_float32(export, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(quantising, "MAX_SHIFT", 1e-4)
    done = export(data=kept / "drives")
    assert done.code == 0 and "refiner stays in float32" in done.err and not list(tmp_path.glob("*_int8.*"))
    assert load_bundle(tmp_path).provider == "CPUExecutionProvider"


def test_without_its_data_a_model_exports_in_float32_but_wrong_data_is_an_error(export, tmp_path):
    assert export(data=tmp_path / "absent").code == 1
    assert "give data=" in export().err and "int8" not in read_manifest(tmp_path)["detector"]
