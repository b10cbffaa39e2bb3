from functools import partial

import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.evaluation.detection import score_detections
from bbtrain.evaluation.identity import FrameOverlaps, identity_figures
from bbtrain.evaluation.tracking import score_tracking
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.own_tables import Boxes, write_cuboids
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.io.records import RecordWriter
from bbtrain.runtime.tracking import occlusion
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from support.markers import dot_detector, write_footage
from support.true_world import SIDES


def flight(folder, frames, blank=()):
    source = write_footage(folder, frames)["source"]
    for frame in blank:
        cv2.imwrite(str(source / f"frame{frame}.png"), np.full((300, 400, 3), 114, np.uint8))
    return Dataset.open(folder / "dataset").sequence("flight")


def engine(estimator, refiner=False):
    return torch_engine(dot_detector(refiner), partial(build_estimator, estimator))


def tracked_depths(engine, sequence, size):
    tracker, depths = Tracker(engine, sequence.camera, TrackerSettings(size)), []
    for frame, time in enumerate(sequence.times):
        tracker.update(sequence.read_image(frame), time, sequence.world_from_camera[frame])
        depths.append(tracker.tracks[0].depth)
    return depths


@pytest.mark.parametrize("refiner", [False, True])
def test_the_scored_depths_are_the_trackers_own(tmp_path, refiner):
    """With a refiner, the guess moves the crops and so the detections."""
    sequence, bank = flight(tmp_path, 10, blank=[6]), engine("size_bank", refiner)
    (scored,) = score_tracking(bank, [sequence]).objects

    for row, size in enumerate([SIDES[0] / 2, SIDES[0] * 2]):
        assert scored.depth["size_bank"][row] == pytest.approx(tracked_depths(bank, sequence, size), rel=1e-9)


def test_the_scored_depths_are_the_trackers_own_through_an_occlusion(tmp_path, monkeypatch):
    """The tracker rolls its filter back there, which no replay of the detections does."""
    monkeypatch.setattr(occlusion, "INTERVAL", 0.09)
    monkeypatch.setattr(occlusion, "MAX_RANGE_GROWTH", 0)
    sequence, bank = flight(tmp_path, 10, blank=[7]), engine("size_bank")
    (scored,) = score_tracking(bank, [sequence]).objects

    rolled_back = tracked_depths(bank, sequence, 2 * SIDES[0])
    assert scored.depth["size_bank"][1] == pytest.approx(rolled_back, rel=1e-9)
    monkeypatch.undo()
    assert rolled_back != pytest.approx(tracked_depths(bank, sequence, 2 * SIDES[0]), rel=1e-3)


def test_the_baseline_is_what_tracking_with_it_gives(tmp_path):
    sequence = flight(tmp_path, 8, blank=[5])
    (replayed,) = score_tracking(engine("bearing_only"), [sequence]).objects
    (tracked,) = score_tracking(engine("fixed_size"), [sequence]).objects
    np.testing.assert_allclose(replayed.depth["fixed_size"], tracked.depth["fixed_size"], rtol=1e-6)
    np.testing.assert_allclose(
        replayed.depth_sigma["fixed_size"], tracked.depth_sigma["fixed_size"], rtol=1e-6
    )


def test_each_track_starts_from_its_own_objects_length(tmp_path):
    sequence = flight(tmp_path, 5)
    sequence.labels.sides[1:] *= 3  # The class's median is no longer the length at the track's birth.
    (scored,) = score_tracking(engine("fixed_size"), [sequence]).objects
    assert scored.depth["fixed_size"][:, 0] / scored.true_depth[0] == pytest.approx([0.5, 2], rel=0.05)


def test_missed_frames_count_as_errors_of_one_and_a_new_track_as_a_switch(tmp_path):
    sequence = flight(tmp_path, 16, blank=range(6, 10))
    summary = score_tracking(engine("fixed_size"), [sequence], TrackerSettings(coast=0.07)).summary()

    assert (summary["missed_share"], summary["identity_switches"]) == (3 / 16, 1)
    assert summary["idf1"] == pytest.approx(2 * 7 / (16 + 13))
    half = summary["estimators"]["fixed_size"]["half"]
    assert half["nide"] == pytest.approx((3 + 13 * 0.5) / 16, abs=0.02) and half["nide_after_5_s"] is None


def test_labels_with_a_position_and_a_loose_box_score_as_their_cuboids_do(tmp_path):
    sequence = flight(tmp_path, 6)
    (tracked,), labels = (
        score_tracking(engine("fixed_size"), [sequence]).summary()["estimators"].values(),
        sequence.labels,
    )
    loose = bounding_boxes(labels.corners) + np.array([-90, -50, 60, 80])
    with RecordWriter(sequence.folder / "boxes.csv", Boxes) as table:
        table.write(Boxes.of(loose, image=labels.image, classes=labels.classes, track=labels.track))
    labels.corners[:], labels.quaternion[:] = np.nan, np.nan
    write_cuboids(sequence.folder / "labels.csv", labels)
    placed = Dataset.open(tmp_path / "dataset").sequence("flight")

    assert score_tracking(engine("fixed_size"), [placed]).summary()["estimators"] == {"fixed_size": tracked}
    assert tracked["twice"]["size_error"] == pytest.approx(1, abs=0.02)
    assert tracked["twice"]["position_rmse_m"] == pytest.approx(
        np.linalg.norm(labels.position, axis=1).mean(), rel=0.05
    )
    figures = score_detections(engine("fixed_size"), [(placed, 0)]).summary()
    assert (figures["objects"], figures["recall"]) == (1, 1) and figures["normalised_depth_error"] < 0.02


def test_hota_and_idf1_are_those_of_their_definitions():
    """Two objects for ten frames, whose tracks swap after six, and a false track on half of the frames."""
    frames = [
        FrameOverlaps(
            np.array([3, 9]), np.array([*([5, 7] if k < 6 else [7, 5]), 8])[: 2 + k % 2], np.eye(2, 2 + k % 2)
        )
        for k in range(10)
    ]
    figures, association = identity_figures([frames]), 0.6 * 6 / 14 + 0.4 * 4 / 16
    assert figures["idf1"] == pytest.approx(2 * 12 / (20 + 25))
    assert figures["association_accuracy"] == pytest.approx(association)
    assert figures["hota"] == pytest.approx((association * 20 / 25) ** 0.5)
