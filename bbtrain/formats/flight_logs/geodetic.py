"""From latitude, longitude and height to east, north and up."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pymap3d

from bbtrain.formats.pose_logs.samples import from_euler
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import Z_UP_FROM, pose_from_rotation, quaternion_of, rotation_of
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.clock import one_run

GIMBAL = "camera"  # The name of the body that a log's gimbal angles give.
GPS_AHEAD_OF_UTC = 18.0  # Seconds, since 2017.
GPS_EPOCH, WEEK = 315_964_800.0, 604_800.0
SEA_LEVEL, ELLIPSOID, TAKE_OFF = "sea level", "the ellipsoid", "take-off"
ENU_FROM_NED = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])
# Logs give the attitude of axes that point forward, right and down.
_FORWARD_LEFT_UP = Z_UP_FROM["-z"][:3, :3]
_OPTICAL = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
_METRES_A_DEGREE = 111_000.0
_UNSTATED_ERROR = 2.0  # Metres, as is usual for a receiver without corrections.

Origin = tuple[float, float, float]  # Latitude and longitude in degrees, and height in metres.

log = logging.getLogger(__name__)


class Attitudes(NamedTuple):
    times: np.ndarray
    quaternions: np.ndarray  # From forward, right and down to north, east and down.

    @classmethod
    def from_degrees(cls, times: np.ndarray, yaw_pitch_roll: np.ndarray) -> "Attitudes":
        return cls(times, from_euler("zyx", np.radians(yaw_pitch_roll)))


@dataclass(frozen=True, eq=False)
class FlightLog(Trajectory):
    """A vehicle's x is forward and its z up. A gimbal has a camera's axes."""

    origin: Origin | None = None  # None if it flew without satellites.
    height_above: str = SEA_LEVEL
    stated_error: float | None = None  # The median standard deviation of a position, in metres.
    rounding: float = 0.0  # The step of its coordinates over the ground, in metres.
    is_gimbal: bool = False

    @classmethod
    def from_fixes(
        cls,
        path: Path,
        times: np.ndarray,
        fixes: np.ndarray,
        height_above: str,
        errors: np.ndarray | None = None,
    ) -> "FlightLog":
        """About the first of the fixes [n, 3]. A receiver without a fix logs zeros, which are left out."""
        times = one_run(times, path)
        valid = np.isfinite(times) & np.isfinite(fixes).all(axis=1) & fixes[:, :2].any(axis=1)
        if not valid.any():
            raise InputError(f"{path} holds no position with a time and a height: was there a GPS fix?")
        if np.mean(inside := (abs(fixes[valid]) <= [90, 360, 1e5]).all(axis=1)) < 0.5:
            raise InputError(
                f"{path}: latitude, longitude or height is out of range: give degrees and metres"
            )
        rows = np.flatnonzero(valid)[inside]
        rows = rows[np.unique(times[rows], return_index=True)[1]]
        fixes, stated = fixes[rows], np.empty(0) if errors is None else errors[rows][errors[rows] > 0]
        latitude, longitude, height = fixes[0].tolist()
        positions = np.column_stack(pymap3d.geodetic2enu(*fixes.T, latitude, longitude, height))
        decimals = (n for n in range(3, 8) if np.allclose(fixes[:, :2], fixes[:, :2].round(n), 0, 1e-11))
        return replace(
            cls.from_positions(times[rows], positions),
            origin=(latitude, longitude, height),
            height_above=height_above,
            stated_error=float(np.median(stated)) if len(stated) else None,
            rounding=_METRES_A_DEGREE / 10 ** next(decimals, np.inf),
        )

    @property
    def usual_error(self) -> float:
        """Metres. A rounded coordinate is uniformly off, and two are rounded."""
        return float(np.hypot(self.stated_error or _UNSTATED_ERROR, self.rounding / 6**0.5))

    def with_attitudes(self, attitudes: Attitudes, gimbal: bool = False) -> "FlightLog":
        """At the attitudes' times, which usually come faster. A straight line would cut a turn's corner."""
        from scipy.interpolate import Akima1DInterpolator  # Slow to import.

        known = np.isfinite(attitudes.times) & (abs(np.linalg.norm(attitudes.quaternions, axis=1) - 1) < 0.1)
        known[known] = np.isfinite(self.at(attitudes.times[known])[:, 0, 0])
        if len(self) < 3 or not known.any():
            return self
        times, first = np.unique(attitudes.times[known], return_index=True)
        rotations = rotation_of(attitudes.quaternions[known][first])
        rotations = ENU_FROM_NED @ rotations @ (_OPTICAL if gimbal else _FORWARD_LEFT_UP)
        positions = Akima1DInterpolator(self.times, self.positions)(times.clip(*self.times[[0, -1]]))
        samples = {"times": times, "positions": positions, "quaternions": quaternion_of(rotations)}
        return replace(self, **samples, has_attitude=True, is_gimbal=gimbal)  # type: ignore[arg-type]

    def about(self, origin: Origin) -> "FlightLog":
        if self.origin in (None, origin):
            return self
        axes = np.c_[np.zeros(3), 1000 * np.eye(3)]
        moved = np.array(pymap3d.ecef2enu(*pymap3d.enu2ecef(*axes, *self.origin), *origin))
        poses = pose_from_rotation(moved[:, 0], (moved[:, 1:] - moved[:, :1]) / 1000) @ self.poses
        quaternions = quaternion_of(poses) if self.has_attitude else self.quaternions
        return replace(self, positions=poses[:, :3, 3], quaternions=quaternions, origin=origin)


def in_one_frame(logs: Sequence[Trajectory], up: str, origin: Origin | None = None) -> list[Trajectory]:
    """The flight logs among these about `origin`, or else about the first one's. Others stay as they are."""
    if up != "z" and any(isinstance(each, FlightLog) for each in logs):
        raise InputError(f"up is {up}, but a flight log is read as east, north and up: leave it out")
    placed = [each for each in logs if isinstance(each, FlightLog) and each.origin]
    if len(levels := sorted({each.height_above for each in placed})) > 1:
        log.warning(
            "The logs give heights above %s, which may differ by tens of metres.", " and ".join(levels)
        )
    origin = origin or next((each.origin for each in placed), None)
    return [each.about(origin) if origin and isinstance(each, FlightLog) else each for each in logs]
