"""The keys that say where the camera is: poses, body, up, clock_offset and mount."""

from pathlib import Path

from omegaconf import DictConfig

from bbtrain.formats.calibrations import read_mount
from bbtrain.formats.pose_logs.reader import read_trajectory
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.camera_path import CameraPath, camera_path


def camera_path_from(config: DictConfig) -> CameraPath:
    if config.poses is None and config.body is not None:
        raise InputError("body= names a body of a pose log: give the log as poses=")
    body = None if config.body is None else str(config.body)
    trajectory = None if config.poses is None else read_trajectory(Path(config.poses), body)
    mount = None if config.mount is None else read_mount(Path(config.mount))
    return camera_path(trajectory, config.up, config.clock_offset, mount)
