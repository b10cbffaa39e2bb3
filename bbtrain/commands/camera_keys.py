"""The keys that say what the camera is (camera, fov, resolution) and where (poses, body, up, mount)."""

import logging
from functools import partial
from pathlib import Path

import numpy as np

from bbtrain.formats.calibrations import read_camera, read_mount
from bbtrain.formats.flight_logs.geodetic import FlightLog, in_one_frame
from bbtrain.formats.pose_logs.reader import read_trajectory
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera, FieldOfView
from bbtrain.runtime.geometry.cuboid import cuboid_corners
from bbtrain.runtime.geometry.rigid import pose_from
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.camera_info import chosen_camera
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X, CameraPath, Mount, camera_path
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.settings.common import CameraPose, Lens, TableLens

log = logging.getLogger(__name__)


def camera_from(config: Lens) -> Camera:
    source, topic = getattr(config, "source", None), getattr(config, "topic", None)
    read = partial(
        read_camera, rectified=config.rectified, frames=Path(source) if source else None, topic=topic
    )
    return chosen_camera(config.camera, config.fov, read)


def camera_of_table(config: TableLens, detections: Cuboids) -> Camera:
    """The camera of detections that come without their frames."""
    camera = camera_from(config)
    if not isinstance(camera, FieldOfView):
        return camera
    size = config.resolution or _frame_size(detections)
    if size is None or len(size) != 2 or min(size) < 1:
        raise InputError("fov= needs the frames' size in pixels: give it as in resolution=[1920,1080].")
    return camera.resized(*size)


def _frame_size(detections: Cuboids) -> list[int] | None:
    """Twice the principal point of the camera that takes the table's poses to its corners."""
    points = cuboid_corners(pose_from(detections.position, detections.quaternion), detections.sides)
    known = np.isfinite(points.sum(-1) + detections.corners.sum(-1)) & (points[..., 2] > 0)
    if not known.any():
        return None
    flat, pixels = points[known][:, :2] / points[known][:, 2:], detections.corners[known]
    rows = np.concatenate([flat[..., None], np.broadcast_to(np.eye(2), (len(flat), 2, 2))], axis=-1)
    centre = np.linalg.lstsq(rows.reshape(-1, 3), pixels.ravel(), rcond=None)[0][1:]
    width, height = (4 * round((2 * side + 1) / 4) for side in centre)
    log.info("By the table's poses the frames are %dx%d; give resolution= if they are not.", width, height)
    return [width, height]


def camera_path_from(config: CameraPose) -> CameraPath:
    if config.poses is None and config.body is not None:
        raise InputError("body= names a body of a pose log: give the log as poses=")
    return logs_and_path(config)[1]


def logs_and_path(config: CameraPose, *others: Trajectory) -> tuple[list[Trajectory], CameraPath]:
    """Other logs in the camera's world, and its path."""
    own = [] if config.poses is None else [read_trajectory(Path(config.poses), config.body)]
    mount = None if config.mount is None else read_mount(Path(config.mount))
    logs = in_one_frame([*own, *others], config.up, mount.origin if mount else None)
    trajectory = logs.pop(0) if own else None
    if isinstance(trajectory, FlightLog) and trajectory.has_attitude and not (mount or trajectory.is_gimbal):
        log.warning(
            "Without mount=, the camera is taken to be fixed to the vehicle, and to look straight ahead."
        )
        mount = Mount(LEVEL_ALONG_X, None)
    if others and trajectory is None:  # Scoring needs no vertical, and so no warning about it.
        mount = mount or Mount(LEVEL_ALONG_X, None)
    return logs, camera_path(trajectory, config.up, config.clock_offset, mount)
