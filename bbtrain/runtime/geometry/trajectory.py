"""A body's poses over time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .rigid import pose_from, quaternion_of

if TYPE_CHECKING:
    from typing import Self

# A time this near a sample has that sample's pose even at the edge of a gap, since files round their times.
TIME_TOLERANCE = 1e-3
SHORT_GAP = 0.1
GAP_IN_STEPS = 3.5


@dataclass(frozen=True, eq=False)
class Trajectory:
    times: np.ndarray  # [N] seconds, sorted; repeats are kept
    positions: np.ndarray  # [N, 3] metres
    quaternions: np.ndarray  # [N, 4] of unit length
    has_attitude: bool = True  # If not, every quaternion is the identity.

    @classmethod
    def from_samples(cls, times: ArrayLike, positions: ArrayLike, quaternions: ArrayLike) -> "Self":
        """Sort by time, and leave out samples that are not finite or whose quaternion is no rotation."""
        times, positions, quaternions = (np.asarray(a, dtype=float) for a in (times, positions, quaternions))
        with np.errstate(over="ignore"):
            lengths = np.linalg.norm(quaternions, axis=1)
        valid = np.flatnonzero(
            np.isfinite(times) & np.isfinite(positions).all(axis=1) & (abs(lengths - 1) < 0.1)
        )
        valid = valid[np.argsort(times[valid], kind="stable")]
        return cls(times[valid], positions[valid], quaternions[valid] / lengths[valid, None])

    @classmethod
    def from_positions(cls, times: np.ndarray, positions: np.ndarray) -> "Self":
        level = np.tile([0.0, 0, 0, 1], (len(times), 1))
        return replace(cls.from_samples(times, positions, level), has_attitude=False)

    @classmethod
    def from_poses(cls, times: ArrayLike, poses: np.ndarray) -> "Trajectory":
        return cls.from_samples(times, poses[:, :3, 3], quaternion_of(poses[:, :3, :3]))

    @classmethod
    def merged(cls, parts: "list[Trajectory]") -> "Trajectory":
        columns = zip(*((part.times, part.positions, part.quaternions) for part in parts), strict=True)
        return parts[0] if len(parts) == 1 else cls.from_samples(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, samples: np.ndarray | slice) -> "Self":
        times, positions, quaternions = (
            self.times[samples],
            self.positions[samples],
            self.quaternions[samples],
        )
        return replace(self, times=times, positions=positions, quaternions=quaternions)

    @property
    def poses(self) -> np.ndarray:
        return pose_from(self.positions, self.quaternions)

    @cached_property
    def step(self) -> float:
        """The usual time between samples; 0 if there is only one."""
        steps = np.diff(self.times)
        return float(np.median(steps[steps > 0])) if steps.any() else 0.0

    @property
    def default_max_gap(self) -> float:
        return max(SHORT_GAP, GAP_IN_STEPS * self.step)

    def at(self, times: ArrayLike, max_gap: float | None = None) -> np.ndarray:
        """Interpolated poses [..., 4, 4]: NaN outside the log and in gaps of over `max_gap` seconds."""
        times = np.asarray(times, dtype=float)
        if not len(self):
            return np.full((*times.shape, 4, 4), np.nan)
        after = np.searchsorted(self.times, times, side="right")
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(self) - 1)
        since, until = times - self.times[before], self.times[after] - times
        span = self.times[after] - self.times[before]
        bridged = (span > 0) & (span <= (self.default_max_gap if max_gap is None else max_gap))
        share = np.where(bridged, since / np.where(bridged, span, 1.0), abs(until) < abs(since))
        known = bridged | (np.minimum(abs(since), abs(until)) <= TIME_TOLERANCE)
        share = np.where(known, share, np.nan)[..., None]
        positions = (1 - share) * self.positions[before] + share * self.positions[after]
        return pose_from(positions, _slerp(self.quaternions[before], self.quaternions[after], share))


def _slerp(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Up to scale. Weights written with sinc stay right as the angle goes to zero."""
    cosine = np.sum(start * end, axis=-1, keepdims=True)
    angle = np.arccos(np.minimum(abs(cosine), 1.0)) / np.pi
    end = np.where(cosine < 0, -end, end)
    return (1 - share) * np.sinc((1 - share) * angle) * start + share * np.sinc(share * angle) * end
