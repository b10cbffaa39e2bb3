"""A drone before a tripod, with a known truth, and its log as a GPX track."""

import numpy as np
import pymap3d

from bbtrain.runtime.geometry.camera import FieldOfView
from bbtrain.runtime.geometry.cuboid import cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, pose_from, quaternion_of
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.io.cuboid_table import Cuboids
from support.lab import wander

ORIGIN = (47.4, 8.5, 420.0)
START = 1_700_000_000.0  # The log's first time.
OFFSET = START + 12.34
CAMERA = FieldOfView.of(64).resized(1280, 720)
TRIPOD = pose_from([-20, 1, -3], [0.02, -0.06, 0.03, 1]) @ LEVEL_ALONG_X
SIDES = np.array([0.5, 0.5, 0.15])
LOG_TIMES, FRAME_TIMES = START + np.arange(0, 50, 0.1), np.arange(0, 30, 0.1)


def flight(seed):
    poses = wander(seed, shift=np.array([5, 6, 2]))
    return lambda times: poses(0.4 * (times - START))


def write_gpx(path, times, positions):
    dates = np.datetime_as_string(np.round(1000 * times).astype("datetime64[ms]"), timezone="UTC")
    points = "".join(
        f'<trkpt lat="{lat:.10f}" lon="{lon:.10f}"><ele>{height:.4f}</ele><time>{date}</time></trkpt>\n'
        for lat, lon, height, date in zip(*pymap3d.enu2geodetic(*positions.T, *ORIGIN), dates, strict=True)
    )
    path.write_text(
        f'<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>\n{points}</trkseg></trk></gpx>'
    )
    return path


def detections_of(motion, noise=0.5, track=0, times=FRAME_TIMES):
    poses = invert(TRIPOD) @ motion(times + OFFSET)
    corners = np.random.default_rng(track).normal(CAMERA.project(cuboid_corners(poses, SIDES)), noise)
    shape = {
        "sides": SIDES / SIDES[0],
        "position": poses[:, :3, 3] / SIDES[0],
        "quaternion": quaternion_of(poses),
    }
    return Cuboids.of(corners, t=times, track=track, classes="drone", score=0.9, **shape)
