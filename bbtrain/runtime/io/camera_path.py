"""Where the camera is at any time, from the keys poses=, up=, clock_offset= and mount=."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry.rigid import pose_from, to_z_up, z_up_from
from ..geometry.trajectory import Trajectory
from .yaml_file import numbers_in

LEVEL_ALONG_X = pose_from([0, 0, 0], [-0.5, 0.5, -0.5, 0.5])

CameraPath = Callable[[ArrayLike], np.ndarray]

log = logging.getLogger(__name__)


class Mount(NamedTuple):
    """What a calibration.yaml holds."""

    pose: np.ndarray
    clock_offset: float | None
    origin: tuple[float, float, float] | None = None  # The world's latitude, longitude and height.


def pose_from_mapping(mapping: Any, source: object) -> np.ndarray:
    """Read {position, quaternion_xyzw}; either may be left out. `source` starts any message."""
    keys = ("position", "quaternion_xyzw")
    if not isinstance(mapping, dict) or not mapping:
        raise InputError(f"{source}: a pose is {{position: [x, y, z], quaternion_xyzw: [x, y, z, w]}}")
    given = {str(key).lower(): value for key, value in mapping.items()}
    if unknown := [key for key in given if key not in keys]:
        raise InputError(f"{source}: a pose has position and quaternion_xyzw, not {unknown[0]}")
    position = numbers_in(given.get("position", [0, 0, 0]), f"{source}: position", 3)
    quaternion = numbers_in(given.get("quaternion_xyzw", [0, 0, 0, 1]), f"{source}: quaternion_xyzw", 4)
    if abs((length := np.linalg.norm(quaternion)) - 1) > 0.05:
        raise InputError(f"{source}: quaternion_xyzw has length {length:.3g}, not 1: check its four numbers")
    return pose_from(position, quaternion)


def mount_from(mapping: dict[Any, Any], path: Path) -> Mount:
    data = {str(key).lower(): value for key, value in mapping.items()}
    offset, origin = data.pop("clock_offset", None), data.pop("origin", None)
    if not {"pose", "position", "quaternion_xyzw"} & set(data):
        raise InputError(f"{path} has no pose: give the calibration.yaml that `bbtrain calibrate` wrote")
    pose = pose_from_mapping(data.get("pose", data), path)
    if origin is not None:
        origin = tuple(numbers_in(origin, f"{path}: origin", 3).tolist())
        if abs(origin[0]) > 90:
            raise InputError(f"{path}: origin must be [latitude, longitude, height], in degrees and metres")
    offset = None if offset is None else float(numbers_in(offset, f"{path}: clock_offset", 1)[0])
    return Mount(pose, offset, origin)


def camera_path(
    trajectory: Trajectory | None,
    up: str = "z",
    clock_offset: float | None = None,
    mount: Mount | None = None,
) -> CameraPath:
    """A function from frame times [...] to world_from_camera [..., 4, 4], NaN where the log has no pose.

    Log time is frame time plus the clock offset, which defaults to the mount's and else to zero.
    """
    # A camera's axes are OpenCV's whatever the world's are, so without a mount only the world is turned.
    turned_from_logged = z_up_from(up)
    body_from_camera, calibrated_offset, _ = mount or Mount(turned_from_logged, None)
    if trajectory is None:
        if not mount:
            log.warning(
                "Neither poses= nor mount= is given, so the camera is taken to be still and level, looking "
                "along world x. A wrong vertical gives a wrong size."
            )
        still = body_from_camera if mount else LEVEL_ALONG_X
        return lambda times: np.broadcast_to(still, (*np.shape(times), 4, 4)).copy()
    if not trajectory.has_attitude:
        if not mount:
            raise InputError(
                "poses= has no attitude: give mount=, the direction that the camera keeps in the world"
            )
        log.warning("poses= has no attitude, so the camera is taken to keep the direction of mount=.")
    offset = calibrated_offset or 0.0
    if clock_offset is not None:
        offset = float(numbers_in(clock_offset, "clock_offset", 1)[0])
    return lambda times: (
        to_z_up(trajectory.at(np.asarray(times, dtype=float) + offset), up) @ body_from_camera
    )
