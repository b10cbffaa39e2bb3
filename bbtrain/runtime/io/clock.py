"""Times in the units that logs use."""

import re
from collections.abc import Sequence

import numpy as np

from .cells import folded

PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosec", "nanoseconds"), 1e9),
}
# Best first: when the sample was taken comes before when it was received.
_TIME_NAMES = (
    "t", "field_header_stamp", "header_stamp", "stamp", "timestamp", "time_stamp", "timestamps", "time",
    "times", "frame_time", "ts", "pts_time", "seconds", "sec", "secs", "elapsed", "elapsed_time",
    "unix_time", "ros_time",
)  # fmt: skip


def to_seconds(times: np.ndarray, unit: str = "") -> np.ndarray:
    """Without a unit, times are seconds, unless only a finer unit makes them a date since 1973."""
    if unit in PER_SECOND:
        return times / PER_SECOND[unit]
    known = times[np.isfinite(times)]
    size = np.median(known) if len(known) else 0.0
    return times / next((scale for scale in (1e9, 1e6, 1e3) if size > 1e8 * scale), 1.0)


def name_and_unit(heading: str) -> tuple[str, str]:
    """`#Time (ms)` as ("time", "ms"), and `pos.x` or `POS X` as ("pos_x", "")."""
    heading = folded(heading)
    bracketed = re.search(r"[(\[]([^()\[\]\d]*)[)\]]$", heading)
    words = re.findall(r"[^\W_]+", heading[: bracketed.start()] if bracketed else heading)
    return "_".join(words), bracketed[1].strip() if bracketed else ""


def find_time_column(headings: Sequence[str]) -> tuple[int, str] | None:
    """The column that holds the time, and its unit if the heading gives one."""
    found = []
    for column, heading in enumerate(headings):
        name, unit = name_and_unit(heading)
        stem, _, suffix = name.rpartition("_")
        if stem and suffix in PER_SECOND:
            name, unit = stem, suffix
        if name in _TIME_NAMES:
            found.append(
                (_TIME_NAMES.index(name), column, unit or ("ns" if name.startswith("field") else ""))
            )
    return min(found)[1:] if found else None
