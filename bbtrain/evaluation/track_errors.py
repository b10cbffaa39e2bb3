"""The errors of tracks against the truth, for `eval` and `score` alike."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bbtrain.evaluation.depth import nide
from bbtrain.runtime.geometry.trajectory import Trajectory

STARTS = {"half": 0.5, "twice": 2.0}  # The guesses at a length from which tracks are scored.
PRIOR = "prior"  # A further start: the model's own, as with no key about the size.
START_NAMES = {start: f"{start} the true length" for start in STARTS} | {PRIOR: "the model's own prior"}
SETTLING_SECONDS = 5.0
_VELOCITY_STEP = 0.1  # Seconds each way. A shorter one would differentiate the truth's noise.


class States(NamedTuple):
    """Of one object over time, in the world frame. What is unknown or missed is NaN."""

    depth: np.ndarray
    position: np.ndarray
    velocity: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, depth: np.ndarray) -> "States":
        """With nothing known but the depth."""
        unknown = np.full((len(depth), 3), np.nan)
        return cls(depth, unknown, unknown, unknown[:, 0])

    @classmethod
    def along(cls, truth: Trajectory, times: np.ndarray, depth: np.ndarray, length: ArrayLike) -> "States":
        before, now, after = (
            truth.at(times + step)[:, :3, 3] for step in (-_VELOCITY_STEP, 0, _VELOCITY_STEP)
        )
        return cls(depth, now, (after - before) / (2 * _VELOCITY_STEP), np.broadcast_to(length, times.shape))


class Comparison(NamedTuple):
    times: np.ndarray
    truth: States
    estimate: States
    depth_sigma: np.ndarray

    def nide(self, after: float = 0.0, before: float = np.inf) -> float:
        """Between these ages of the track. NaN if no such frame has a true depth."""
        late = (self.times >= self.times[0] + after) & (self.times < self.times[0] + before)
        late &= np.isfinite(self.truth.depth)
        return float(nide(self.estimate.depth[late], self.truth.depth[late])) if late.any() else np.nan

    def errors(self) -> States:
        """Relative and signed in depth and length, and distances in the others."""
        found, true = self.estimate, self.truth
        distances = (np.linalg.norm(found[k] - true[k], axis=1) for k in (1, 2))
        return States(
            found.depth / true.depth - 1, next(distances), next(distances), found.length / true.length - 1
        )


def track_figures(objects: Sequence[Comparison]) -> dict[str, float | None]:
    """A miss counts as an error of 1 in the NIDE, and is left out of the other figures."""

    def over(statistic: Callable[[np.ndarray], Any], parts: Iterable[ArrayLike]) -> float | None:
        values = np.concatenate([np.zeros(0), *map(np.atleast_1d, parts)])
        return float(statistic(values[np.isfinite(values)])) if np.isfinite(values).any() else None

    def root_mean_square(values: np.ndarray) -> float:
        return float(np.mean(values**2) ** 0.5)

    errors = [each.errors() for each in objects]
    sigmas_off = [
        abs(each.estimate.depth - each.truth.depth) / (each.depth_sigma + 1e-12) for each in objects
    ]
    return {
        "nide": over(np.mean, (each.nide() for each in objects)),
        "nide_after_5_s": over(np.mean, (each.nide(SETTLING_SECONDS) for each in objects)),
        "within_one_sigma": over(lambda values: np.mean(values < 1), sigmas_off),
        "within_two_sigma": over(lambda values: np.mean(values < 2), sigmas_off),
        "position_rmse_m": over(root_mean_square, (each.position for each in errors)),
        "position_median_m": over(np.median, (each.position for each in errors)),
        "velocity_rmse_m_s": over(root_mean_square, (each.velocity for each in errors)),
        "size_error": over(np.mean, (abs(each.length) for each in errors)),
    }
