"""Real flights, replayed at their own scale and speed."""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from bbtrain.formats.pose_logs.reader import read_tum
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.simulation.motion import MARGIN, Motion, from_angles, time_grid

LONGEST_GAP = 0.25
FASTEST = 120.0  # Metres a second.
NOT_FLIGHTS = ("licen", "readme", "copying", "source", ".")


@dataclass(frozen=True)
class Flight:
    name: str
    trajectory: Trajectory

    @property
    def seconds(self) -> float:
        """The longest recording that it can fill."""
        return float(np.ptp(self.trajectory.times)) - 2 * MARGIN - 0.1

    @cached_property
    def top_speed(self) -> float:
        times = np.arange(self.trajectory.times[0], self.trajectory.times[-1], 0.1)
        positions = self.trajectory.at(times, LONGEST_GAP)[:, :3, 3]
        return float(np.linalg.norm(np.diff(positions, axis=0), axis=1).max(initial=0) / 0.1)

    def replay(self, rng: np.random.Generator, centre: np.ndarray, seconds: float) -> Motion:
        """A random part of it, turned about the vertical and moved to `centre`."""
        start = self.trajectory.times[0] + MARGIN + rng.uniform(0, self.seconds - seconds)
        turn = from_angles(rng.uniform(0, 2 * np.pi))
        positions = self.trajectory.at(start + time_grid(seconds), LONGEST_GAP)[:, :3, 3] @ turn.T
        moved = pose_from_rotation(centre - (positions.min(0) + positions.max(0)) / 2, turn)
        return lambda times: moved @ self.trajectory.at(start + times, LONGEST_GAP)


def flight_files(folder: Path) -> list[Path]:
    found = [path for path in sorted(folder.glob("*")) if path.suffix.lower() in (".txt", ".tum")]
    files = [path for path in found if not path.name.lower().startswith(NOT_FLIGHTS)]
    if not files:
        raise InputError(
            f"{folder} is not a folder of flights: TUM poses in .txt files, z up, thrust along z"
        )
    return files


@cache
def read_flight(path: Path) -> Flight:
    trajectory = read_tum(path)
    if (gap := np.diff(trajectory.times).max(initial=0)) > LONGEST_GAP:
        raise InputError(
            f"{path} has a gap of {gap:.2f} s; cut it there, since a replayed flight must be whole"
        )
    flight = Flight(path.name, trajectory)
    if flight.top_speed > FASTEST:
        raise InputError(f"{path} reaches {flight.top_speed:.0f} m/s; is it in millimetres? Give metres")
    return flight
