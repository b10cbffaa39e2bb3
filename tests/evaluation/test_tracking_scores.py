from functools import partial

import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.evaluation.tracking import score_tracking
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from support.markers import dot_detector, write_footage
from support.true_world import SIDES


def flight(folder, frames, blank=()):
    source = write_footage(folder, frames)["source"]
    for frame in blank:
        cv2.imwrite(str(source / f"frame{frame}.png"), np.full((300, 400, 3), 114, np.uint8))
    return Dataset.open(folder / "dataset").sequence("flight")


def engine(estimator):
    """Without a refiner, so that the detections do not depend on the guess."""
    return torch_engine(dot_detector(refiner=False), partial(build_estimator, estimator))


def test_the_scored_depths_are_the_trackers_own(tmp_path):
    sequence, bank = flight(tmp_path, 10, blank=[6]), engine("size_bank")
    (scored,) = score_tracking(bank, [sequence]).objects

    for row, size in enumerate([SIDES[0] / 2, SIDES[0] * 2]):
        tracker, depths = Tracker(bank, sequence.camera, TrackerSettings(size)), []
        for frame, time in enumerate(sequence.times):
            tracker.update(sequence.read_image(frame), time, sequence.world_from_camera[frame])
            depths.append(tracker.tracks[0].depth)
        assert scored.depth["size_bank"][row] == pytest.approx(depths, rel=1e-6)


def test_missed_frames_count_as_errors_of_one_and_a_new_track_as_a_switch(tmp_path):
    sequence = flight(tmp_path, 16, blank=range(6, 10))
    summary = score_tracking(engine("fixed_size"), [sequence], TrackerSettings(coast=0.07)).summary()

    assert (summary["missed_share"], summary["identity_switches"]) == (3 / 16, 1)
    half = summary["estimators"]["fixed_size"]["half"]
    assert half["nide"] == pytest.approx((3 + 13 * 0.5) / 16, abs=0.02) and half["nide_after_5_s"] is None
