"""The keys that say where the camera is: poses, body, up, clock_offset and mount."""

from pathlib import Path

from bbtrain.formats.calibrations import read_mount
from bbtrain.formats.pose_logs.reader import read_trajectory
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.camera_path import CameraPath, camera_path
from bbtrain.settings.common import CameraPose


def camera_path_from(config: CameraPose) -> CameraPath:
    if config.poses is None and config.body is not None:
        raise InputError("body= names a body of a pose log: give the log as poses=")
    trajectory = None if config.poses is None else read_trajectory(Path(config.poses), config.body)
    mount = None if config.mount is None else read_mount(Path(config.mount))
    return camera_path(trajectory, config.up, config.clock_offset, mount)
