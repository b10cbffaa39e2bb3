"""Which tracks cross in the picture. Their detections then mislead, so they keep to their courses."""

import numpy as np

from .target import Target, outlines_of

CROSSING_IOU, MERGED_IOU = 0.2, 0.4
LONGEST_CROSSING, LONGEST_MERGE = 2.0, 0.7  # Seconds. Objects that overlap for longer fly together.


def set_courses(targets: list[Target], now: float) -> list[Target]:
    """Give a course to each target that is missing or crosses another, and return those that cross."""
    crossing = _overlapping(targets, CROSSING_IOU)
    for target in targets:
        if target not in crossing:
            target.clear_at = now
        if target.missing or 0 < now - target.clear_at < LONGEST_CROSSING:
            target.course = target.course or target.history.course(target.missing)
        else:
            target.course = None
    return [each for each in crossing if each.course]


def merged(crossing: list[Target], now: float) -> list[Target]:
    """Those that overlap so far that the networks would see one object, and whose courses are still good."""
    return _overlapping([t for t in crossing if t.course and now - t.course.time < LONGEST_MERGE], MERGED_IOU)


def _overlapping(targets: list[Target], least: float) -> list[Target]:
    if len(targets) < 2:
        return []
    outlines = outlines_of(targets)
    near = outlines.overlaps(outlines) > least
    return [targets[index] for index in np.flatnonzero(near.sum(axis=1) > 1)]
