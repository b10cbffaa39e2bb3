"""What a release wrote opens, whole, in every later one. The archives are never written again."""

import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bbtrain.commands.estimator_keys import estimator_factory
from bbtrain.datasets.dataset import Dataset
from bbtrain.detectors.model import load_model
from bbtrain.evaluation.detection import score_detections
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.own_tables import read_tracks
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS, ObjectClass
from bbtrain.runtime.tracking.bundle import load_bundle

CLASSES = {ObjectClass("Car", 1, "generic"), ObjectClass("drone", 4, "multicopter")}


@pytest.fixture(scope="module", params=[1, 2, 3])
def kept(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept")
    with zipfile.ZipFile(Path(__file__).parent / f"fixtures/format_{request.param}.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.mark.parametrize(("name", "frames"), [("drives", 40), ("flights", 10)])
def test_a_dataset_keeps_its_frames_and_their_geometry(kept, name, frames):
    dataset = Dataset.open(kept / name)
    (first,), (second,) = dataset.split("train"), dataset.split("val")
    for sequence in (first, second):
        labels = sequence.labels
        assert len(sequence) == len(labels) == frames
        assert sequence.read_image(frames - 1).shape == (96, 128, 3)
        np.testing.assert_allclose(np.diff(sequence.times), 0.1, atol=1e-6)
        assert np.isfinite(sequence.world_from_camera).all()
        turned = (
            UNIT_CORNERS * labels.sides[:, None] @ Rotation.from_quat(labels.quaternion).inv().as_matrix()
        )
        projected = sequence.camera.project(turned + labels.position[:, None])
        np.testing.assert_allclose(projected, labels.corners, atol=0.02)


def test_a_checkpoint_still_finds_the_corners(kept):
    detector, (drive,) = load_model(kept / "model.pt").detector, Dataset.open(kept / "drives").split("val")
    assert set(detector.classes) == CLASSES
    figures = score_detections(detector, [(drive, frame) for frame in range(0, 40, 8)]).cases.figures()
    assert figures["recall"] == 1 and figures["corner_error"] < 0.05


@pytest.mark.parametrize("estimator", ["bearing_box", "size_bank"])
@pytest.mark.parametrize("motion", ["generic", "multicopter"])
def test_a_checkpoint_keeps_all_its_learned_noise(kept, estimator, motion, caplog):
    file = torch.load(kept / "model.pt", weights_only=True)
    stored, version = file["noise"][estimator][motion], file["version"]
    if estimator == "bearing_box" and version < 3:
        estimator = "bearing_box_paper"
    used = estimator_factory({"name": estimator, "noise": {}}, load_model(kept / "model.pt").noise)(motion)
    if estimator == "size_bank" and version < {"generic": 2, "multicopter": 3}[motion]:
        stored = build_estimator(estimator, motion).noise()  # Another filter's noise is set aside.
        assert "an earlier size_bank" in caplog.text
    assert used.noise().keys() == stored.keys()
    for key, value in stored.items():
        assert used.noise()[key] == pytest.approx(value)


def test_a_checkpoint_and_its_bundle_keep_their_priors(kept):
    detector, engine = load_model(kept / "model.pt").detector, load_bundle(kept / "bundle", device="cpu")
    has_sizes = torch.load(kept / "model.pt", weights_only=True)["version"] > 2
    assert engine.priors == detector.priors
    assert detector.priors["Car"][:2] == pytest.approx((4.0, 0.03 if has_sizes else 0.7))


def test_a_trust_head_and_networks_in_int8_stay_in_use(kept):
    has_them = torch.load(kept / "model.pt", weights_only=True)["version"] > 1
    engine = load_bundle(kept / "bundle", device="cpu")
    assert (load_model(kept / "model.pt").detector.trust is not None) == has_them
    assert ("trust" in engine.graphs) == ("int8" in engine.provider) == has_them


@pytest.mark.parametrize("finder", ["pyramid", "yolo"])
def test_the_full_size_networks_take_every_weight(kept, finder):
    weights = load_model(kept / f"blank_{finder}.pt").detector.state_dict()
    assert not any(weight.any() for weight in weights.values())


@pytest.mark.parametrize("runtime", ["today's", "its own"])
def test_a_bundle_still_tracks_in_metres(cli, kept, tmp_path, runtime):
    (drive,) = Dataset.open(kept / "drives").split("val")
    assert cli("inspect", path=drive.folder / "frames.csv", out=tmp_path / "poses").code == 0
    (poses,) = (tmp_path / "poses").glob("*.txt")
    keys = {"source": drive.folder / "images", "camera": drive.folder / "camera.yaml", "poses": poses}
    keys |= {"fps": 10, "size": 5, "out": tmp_path / "out"}
    if runtime == "today's":
        assert cli("track", model=kept / "bundle", **keys).code == 0
    else:
        words = [f"{key}={value}" for key, value in keys.items()]
        subprocess.run([sys.executable, kept / "bundle/track.py", *words], check=True)
    tracks = read_tracks(tmp_path / "out/tracks.csv")
    assert len(tracks) >= 35
    assert tracks.depth[-1] == pytest.approx(np.linalg.norm(drive.labels.position[-1]), rel=0.2)
