"""Keeping a track's course while it is hidden, or while another crosses it.

A half hidden object looks smaller and slower, so a filter sees it speed away. Two that overlap look like one.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from .association import Shapes
from .engine import State

INTERVAL = 0.3  # Seconds between the snapshots kept. An object takes about this long to slide out of sight.
MAX_RANGE_GROWTH = 1.3  # A range that grew by this factor just before a loss marks an occlusion.
SHORTEST_COURSE, COURSE_SECONDS = 0.19, 1.0
COURSE_SAMPLES = 12
MAX_MISFIT = 0.25  # Diagonals. A track that strays further from a line is followed better by its filter.


class Snapshot(NamedTuple):
    time: float
    state: State
    shape: Shapes


class Course(NamedTuple):
    """A steady motion across the line of sight. It extrapolates far better than a filter's acceleration."""

    time: float
    shape: Shapes
    velocity: np.ndarray  # In lengths a second.

    def at(self, time: float) -> Shapes:
        return self.shape._replace(position=self.shape.position + (time - self.time) * self.velocity)

    def through(self, time: float, seen: Shapes) -> Course:
        """The same motion, from this bearing on."""
        position = seen.position * np.linalg.norm(self.shape.position) / np.linalg.norm(seen.position)
        return Course(time, self.shape._replace(position=position), self.velocity)


class History:
    """A track's last second of detections that stood clear of others, and three of its filter's states."""

    def __init__(self) -> None:
        self._snapshots: list[Snapshot] = []
        self._clear: deque[tuple[float, Shapes]] = deque()

    def add(self, snapshot: Snapshot, clear: bool) -> None:
        if not self._snapshots or snapshot.time - self._snapshots[-1].time >= INTERVAL:
            self._snapshots = [*self._snapshots[-2:], snapshot]
        if clear:
            self._clear.append((snapshot.time, snapshot.shape))
            while len(self._clear) > COURSE_SAMPLES and snapshot.time - self._clear[0][0] > COURSE_SECONDS:
                self._clear.popleft()

    def course(self, is_lost: bool) -> Course | None:
        """A line through the bearings, by Theil and Sen's medians, which a few bad ones do not move.

        It passes through the last few, unless the track is lost: those may then be of half the object.
        """
        samples = list(self._clear)
        earlier = [each for each in samples if samples[-1][0] - each[0] >= INTERVAL]
        samples = earlier if is_lost and _spans_a_course(earlier) else samples
        if not _spans_a_course(samples):
            return None
        picks = np.unique(np.linspace(0, len(samples) - 1, COURSE_SAMPLES).round().astype(int))
        times, shapes = zip(*(samples[index] for index in picks), strict=True)
        bearings, ranges = Shapes(*map(np.concatenate, zip(*shapes, strict=True))).bearings_and_ranges()
        seconds, (early, late) = np.array(times) - times[-1], np.triu_indices(len(times), 1)
        rate = np.median(
            (bearings[late] - bearings[early]) / (seconds[late] - seconds[early])[:, None], axis=0
        )
        bearing = np.median((bearings - seconds[:, None] * rate)[-3:], axis=0)
        misfit = np.linalg.norm(bearings - seconds[:, None] * rate - bearing, axis=1) * ranges
        if not is_lost and np.median(misfit) > MAX_MISFIT:
            return None
        usual = shapes[np.argsort(ranges)[len(ranges) // 2]]
        distance = np.linalg.norm(usual.position)
        return Course(times[-1], usual._replace(position=distance * bearing[None]), distance * rate)

    def before_occlusion(self, last_seen: Shapes) -> Snapshot | None:
        """A snapshot from before the occlusion, if there was one."""
        if len(self._snapshots) < 3:
            return None
        then = self._snapshots[1]
        if last_seen.bearings_and_ranges()[1] <= MAX_RANGE_GROWTH * then.shape.bearings_and_ranges()[1]:
            return None
        self._snapshots = []
        return then


def _spans_a_course(samples: list[tuple[float, Shapes]]) -> bool:
    return len(samples) > 2 and samples[-1][0] - samples[0][0] >= SHORTEST_COURSE
