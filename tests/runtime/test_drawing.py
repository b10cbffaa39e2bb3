from contextlib import closing

import numpy as np
import pytest

from bbtrain.runtime.geometry.cuboid import bounding_boxes, cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, pose_from_rotation
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.io.overlay import colour_of
from bbtrain.runtime.tracking import drawing
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from support.true_world import SIDES, Actor, TrueWorld


@pytest.fixture
def tracker(monkeypatch):
    """After one frame of a drone that is ahead and to the left."""
    world = TrueWorld([Actor(lambda time: [5, 2, -1])])
    tracker = Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(SIDES[0]))
    tracker.update(world.image, 0.0, LEVEL_ALONG_X)
    return tracker


def test_the_cuboid_that_is_drawn_is_the_filters(tracker, monkeypatch):
    monkeypatch.setattr("bbtrain.runtime.io.overlay.draw_text", lambda *arguments: None)
    (track,), blank = tracker.tracks, np.zeros((480, 640, 3), np.uint8)
    pose = invert(LEVEL_ALONG_X) @ pose_from_rotation(track.position, track.rotation)
    expected = bounding_boxes(tracker.camera.project(cuboid_corners(pose, track.sides)))
    track.corners[:] += 100

    drawn = drawing.draw_tracks(blank, [track], "", tracker.camera, LEVEL_ALONG_X)
    rows, columns = (drawn.max(-1) > 128).nonzero()
    assert [columns.min(), rows.min(), columns.max(), rows.max()] == pytest.approx(expected, abs=3)


def test_the_overlay_counts_time_from_the_clips_start_and_shows_the_view_from_above(tracker, monkeypatch):
    class Frames(list):
        write, close = list.append, lambda self: None

    frames, texts = Frames(), []
    monkeypatch.setattr(drawing, "draw_text", lambda image, text, *rest: texts.append(text))
    with closing(drawing.Overlay(None, 30, tracker, lambda *arguments: frames)) as overlay:
        for time, image in ((1.7e9, np.zeros((480, 640, 3), np.uint8)), (1.7e9 + 0.5, None)):
            overlay.write(image, time, LEVEL_ALONG_X, tracker.tracks)

    assert texts == ["0.00 s", "rings: 2 m", "0.50 s", "rings: 2 m"]
    rows, columns = (frames[1][:144, -144:] == colour_of(0)).all(-1).nonzero()
    left, ahead = 72 - np.median(columns), 0.88 * 144 - np.median(rows)
    assert ahead > 0 and left / ahead == pytest.approx(2 / 5, abs=0.05)
