"""Find where a motion-capture system lost a body, however its log shows that.

Readers drop blank and zero samples, which leaves holes. Frozen and jumping poses are found here.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.spatial.transform import Rotation

from bbtrain.formats.flight_logs.geodetic import FlightLog
from bbtrain.runtime.geometry.trajectory import Trajectory

# Pairs of limits hold one for position (metres) and one for attitude (radians).
_SMALLEST_CATCH_UP = np.array([0.002, 0.01])
_SMALLEST_JUMP = np.array([0.02, 0.12])
_GREATEST_ACCELERATION = np.array([100.0, 400.0])
_SHORTEST_FREEZE = 0.03  # Seconds. Shorter repeats come from a logger that is faster than the tracker.
_SPIKE_SAMPLES = 3
_LONGEST_SUSPECT_SEGMENT = 1.0  # Seconds between a jump and a gap, or an end of the log.
_LONGEST_EXCURSION = 10.0  # Seconds between a jump and the jump back.


@dataclass(frozen=True)
class Body:
    """The samples of a tracked body that can be trusted, and what became of the others."""

    name: str
    trajectory: Trajectory
    max_gap: float
    frozen: np.ndarray  # Times of the samples dropped as frozen.
    jumped: np.ndarray  # Times of the samples dropped as jumps.
    breaks: np.ndarray  # Times of the samples after which the pose jumps for good.

    def at(self, times: np.ndarray) -> np.ndarray:
        """The log's poses at these times; NaN where the body was lost."""
        poses = self.trajectory.at(times, self.max_gap)
        if len(self.breaks):
            before = self.trajectory.times[self.around(times)[0]]
            poses[np.isin(before, self.breaks) & (times > before)] = np.nan
        return poses

    def smoothed(self, seconds: float) -> "Body":
        """With its noise averaged over about this long, and no lag. Samples beside a gap stay as they are."""
        log = self.trajectory
        if not 0 < log.step < 2 * seconds or len(self.breaks):
            return self
        flips = np.sum(log.quaternions[1:] * log.quaternions[:-1], axis=1) < 0
        signs = np.cumprod(np.where(np.r_[False, flips], -1, 1))[:, None]
        raw = np.c_[log.times - log.times[0], log.positions, signs * log.quaternions]
        mean = gaussian_filter1d(raw, seconds / log.step, axis=0, mode="nearest", truncate=3)
        mean = np.where(np.abs(mean[:, :1] - raw[:, :1]) < log.step / 2, mean, raw)
        return replace(
            self, trajectory=Trajectory.from_samples(mean[:, 0] + log.times[0], mean[:, 1:4], mean[:, 4:])
        )

    def around(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices of the trusted samples before and after each time. They are equal outside the log."""
        after = np.searchsorted(self.trajectory.times, times, side="right")
        return np.maximum(after - 1, 0), np.minimum(after, len(self.trajectory.times) - 1)

    def why_lost(self, time: float) -> str:
        before, after = self.around(np.array(time))
        start, end = self.trajectory.times[[before, after]]
        if before == after:
            start, end = (-np.inf, end) if time < end else (start, np.inf)
        for faults, reason in ((self.frozen, "is frozen"), (self.jumped, "jumps")):
            inside = faults[np.searchsorted(faults, start, "right") : np.searchsorted(faults, end)]
            if len(inside) and inside[0] - self.max_gap <= time <= inside[-1] + self.max_gap:
                return f"the pose of {self.name} {reason}"
        if start in self.breaks:
            return f"the pose of {self.name} jumps"
        return (
            f"outside the log of {self.name}" if before == after else f"{self.name} is missing from the log"
        )


def trusted_body(name: str, trajectory: Trajectory, max_gap: float | None = None) -> Body:
    """Drop frozen and jumping samples. Gaps up to `max_gap` seconds are bridged."""
    kept = trajectory[np.diff(trajectory.times, prepend=-np.inf) > 0]
    # A flight log repeats and steps as its rounding and its receiver do, which is part of its stated error.
    if len(kept.times) < 2 * _SPIKE_SAMPLES or isinstance(kept, FlightLog):
        return Body(name, kept, max_gap or kept.default_max_gap, *np.empty((3, 0)))
    held, frozen = _repeats(kept)
    frozen_times = kept.times[frozen]
    kept = kept[~held & ~frozen]
    max_gap = max_gap or kept.default_max_gap
    jumped, breaks = _jumps(kept, max_gap)
    return Body(name, kept[~jumped], max_gap, frozen_times, kept.times[jumped], kept.times[breaks])


def _steps(trajectory: Trajectory) -> np.ndarray:
    """From each sample to the next, the shift and the rotation vector in world axes: [N - 1, 2, 3]."""
    attitudes = Rotation.from_quat(trajectory.quaternions)
    turns = (attitudes[1:] * attitudes[:-1].inv()).as_rotvec()
    return np.stack([np.diff(trajectory.positions, axis=0), turns], axis=1)


def _repeats(trajectory: Trajectory) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the samples that only hold the last update, and of those frozen while the body was lost.

    A body at rest repeats its pose too, in a simulated or coarsely rounded log. It then moves off from where
    it stood, whereas a frozen pose has to catch up in one step.
    """
    times = trajectory.times
    held, frozen = np.zeros((2, len(times)), bool)
    changes = np.diff(np.c_[trajectory.positions, trajectory.quaternions], axis=0).any(axis=1)
    if changes.all() or not changes.any():
        return held, frozen
    firsts = np.flatnonzero(np.r_[True, changes])
    lasts = np.r_[firsts[1:] - 1, len(times) - 1]
    steps = np.linalg.norm(_steps(trajectory[firsts]), axis=-1)
    update_period = np.median(np.diff(times[firsts])) if len(firsts) > 10 else 0.0
    long = times[lasts] - times[firsts] > max(_SHORTEST_FREEZE, 2 * update_period)
    for run in np.flatnonzero(lasts > firsts):
        repeats = slice(firsts[run] + 1, lasts[run] + 1)
        if not long[run]:
            # A body that barely moves flickers between rounded values, and dropping those would make gaps.
            brief = times[lasts[run]] - times[firsts[run]] <= _SHORTEST_FREEZE and run < len(steps)
            held[repeats] = brief or (steps[min(run, len(steps) - 1)] > _SMALLEST_CATCH_UP).any()
        elif run == len(steps) or times[firsts[run + 1]] - times[lasts[run]] > trajectory.default_max_gap:
            # The log ends or goes blank, so there is no catching up to see.
            before = slice(max(run - 10, 0), run)
            settling = (lasts[before] > firsts[before]).any() and (steps[run - 1] < _SMALLEST_CATCH_UP).all()
            frozen[repeats] = run > 0 and not settling and _stops_abruptly(steps[before])
        else:
            following = np.median(steps[run + 1 : run + 4], axis=0) if run + 1 < len(steps) else 0.0
            frozen[repeats] = (steps[run] > 2.5 * following + _SMALLEST_CATCH_UP).any()
    frozen[0] = frozen[1]  # A log that starts frozen shows a pose from before it began.
    return held, frozen


def _stops_abruptly(steps: np.ndarray) -> bool:
    """Whether the last step is as long as those before it, where a real body would have slowed."""
    return bool((steps[-1] > 0.5 * np.median(steps, axis=0) + 1e-6).any())


def _jumps(trajectory: Trajectory, max_gap: float) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the samples that have jumped away, and the indices of those after which it never returns."""
    times = trajectory.times
    wrong = np.zeros(len(times), bool)
    if len(times) < 2 * _SPIKE_SAMPLES:
        return wrong, np.empty(0, int)
    intervals = np.diff(times)
    excess, is_jump = _excess_steps(trajectory, intervals)
    is_gap = intervals > max_gap
    is_jump &= ~is_gap
    # Segment k runs from sample cuts[k] + 1 to cuts[k + 1]; the cuts are jumps, gaps and the log's two ends.
    cuts = np.r_[-1, np.flatnonzero(is_jump | is_gap), len(times) - 1]
    jumps = np.r_[False, is_jump[cuts[1:-1]], False]
    unexplained = jumps.copy()
    durations = times[cuts[1:]] - times[cuts[:-1] + 1]
    for k in np.argsort(durations):
        ends = slice(k, k + 2)
        if cuts[k + 1] - cuts[k] <= _SPIKE_SAMPLES:
            outlier = jumps[ends].any()
        elif unexplained[ends].all():
            out, back = np.linalg.norm(excess[cuts[ends]], axis=-1) / _SMALLEST_JUMP
            outlier = durations[k] < _LONGEST_EXCURSION and 1 / 3 < out.max() / back.max() < 3
        else:
            outlier = False
        if outlier:
            wrong[cuts[k] + 1 : cuts[k + 1] + 1], unexplained[ends] = True, False
    for k in np.argsort(durations):
        if durations[k] < _LONGEST_SUSPECT_SEGMENT and unexplained[k : k + 2].any():
            wrong[cuts[k] + 1 : cuts[k + 1] + 1], unexplained[k : k + 2] = True, False
    if wrong.all():  # No part is better than another, so nothing is bridged and nothing dropped.
        return ~wrong, cuts[jumps]
    return wrong, cuts[unexplained]


def _excess_steps(trajectory: Trajectory, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step less the median motion around it, and whether that excess is physically impossible."""
    # Stamps taken on arrival come in bursts, so a step may really span a period more or less than they say.
    period = float(np.median(intervals))
    spans = np.maximum(intervals, period)[:, None]
    steps = _steps(trajectory)
    rates = (steps / spans[..., None]).reshape(-1, 6).T
    usual = np.stack([median_filter(rate, 7, mode="mirror") for rate in rates], axis=-1).reshape(-1, 2, 3)
    excess = steps - usual * spans[..., None]
    sizes = np.linalg.norm(excess, axis=-1)
    limit = (
        np.maximum(_SMALLEST_JUMP, 10 * np.median(sizes, axis=0)) + 0.5 * _GREATEST_ACCELERATION * spans**2
    )
    return excess, (sizes > limit + np.linalg.norm(usual, axis=-1) * spans).any(axis=-1)
