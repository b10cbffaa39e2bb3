"""Times in the units that logs use, and the faults of their clocks."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError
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
    "unix_time", "ros_time", "time_boot", "tick",
)  # fmt: skip
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_FEWEST = 5  # Fewer samples show neither a rate nor a run.
_SHORTEST_STEP, _LONGEST_STEP = 1e-4, 900.0  # Seconds. No sensor is faster, and no time-lapse slower.

log = logging.getLogger(__name__)


def _step(times: np.ndarray) -> float:
    """The usual step, or NaN. Half of the steps may be those between bodies that share a log."""
    distinct = np.unique(times[np.isfinite(times)])
    return float(np.quantile(np.diff(distinct), 0.75)) if len(distinct) >= _FEWEST else np.nan


def to_seconds(
    times: np.ndarray, source: object, unit: str = "", likely: str = "", slowest: float = 2.0
) -> np.ndarray:
    """Without a `unit`, take the one that makes the times dates, or else puts them under `slowest` s apart.

    A unit that only the rate shows gets a warning, unless it is the `likely` one of this kind of file.
    """
    step, known = _step(times), times[np.isfinite(times) & (times != 0)]
    if unit in PER_SECOND:
        if (seconds := step / PER_SECOND[unit]) < _SHORTEST_STEP or seconds > _LONGEST_STEP:
            log.warning(
                "%s: samples are %.2g s apart, so %s may be the wrong time unit", source, seconds, unit
            )
        return times / PER_SECOND[unit]
    size = np.median(known) if len(known) else 0.0
    for scale in map(PER_SECOND.__getitem__, _UNITS):
        if 9e8 < size / scale < 4e9 and not step / scale > _LONGEST_STEP:
            return times / scale
    if not step >= 2 * slowest:
        return times
    unit = next((name for name in ("ms", "us") if step / PER_SECOND[name] < slowest), "ns")
    if likely and _SHORTEST_STEP < step / PER_SECOND[likely] < slowest:
        return times / PER_SECOND[likely]
    log.warning(
        "%s: the times are %g apart, so taken as %s (%.4g Hz); to be sure, head them `time_%s` or `time_s`",
        *(source, step, _UNITS[unit], PER_SECOND[unit] / step, unit),
    )
    return times / PER_SECOND[unit]


def unstamped(times: np.ndarray) -> np.ndarray:
    """Which times are zero because nobody set them, and not because the clock starts there."""
    zero, others = times == 0, times[np.isfinite(times) & (times != 0)]
    if len(others) and abs(others).min() > np.fmax(1.0, 100 * _step(others)):
        return zero
    return zero & (zero.sum() > 1) & (np.fmax.accumulate(times) > 0)


def restarts(times: np.ndarray) -> list[int]:
    """Where time jumps back and stays there. Late samples and rows in another order are no restarts."""
    rows = np.flatnonzero(np.isfinite(times) & (times != 0))
    known = times[rows]
    jumps = np.flatnonzero(np.diff(known) < -np.maximum(0.1, 5 * _step(known))) + 1
    if len(jumps) > len(known) / (4 * _FEWEST) + 1:
        return []
    starts = [
        rows[i]
        for i in jumps[(jumps >= _FEWEST) & (jumps <= len(known) - _FEWEST)]
        if np.median(known[i : i + _FEWEST]) < np.median(known[i - _FEWEST : i])
    ]
    return [int(row - (times[row - 1] == 0)) for row in starts]


def one_run(times: np.ndarray, source: object) -> np.ndarray:
    """One body's times in the file's order, with NaN for unset ones. Runs over the same times are refused."""
    for start in restarts(times):
        before, after = (part[np.isfinite(part) & (part != 0)] for part in np.split(times, [start]))
        jump = f"from {before[-1]:.2f} to {times[start]:.2f} s"
        problem = f"{source}: the time goes back {jump}, as if its clock restarted"
        if ((after > before.min()) & (after < before.max())).any():
            raise InputError(f"{problem}: give each run a file of its own")
        log.warning("%s; if it did, give each run a file of its own", problem)
    if (unset := unstamped(times)).any():
        log.warning("%s: %d samples have a zero for their time, and were left out", source, unset.sum())
    return np.where(unset, np.nan, times)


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
        stem, _, suffix = re.sub("^time(?=[mun]s$)", "time_", name).rpartition("_")
        if stem and suffix in PER_SECOND:
            name, unit = stem, suffix
        if name in _TIME_NAMES:
            found.append(
                (_TIME_NAMES.index(name), column, unit or ("ns" if name.startswith("field") else ""))
            )
    return min(found)[1:] if found else None
