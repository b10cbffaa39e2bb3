"""GPX tracks, RTKLIB solutions, and tables of latitude and longitude such as Airdata's."""

import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pymap3d

from bbtrain.formats.flight_logs.geodetic import (
    ELLIPSOID,
    GIMBAL,
    GPS_AHEAD_OF_UTC,
    GPS_EPOCH,
    SEA_LEVEL,
    TAKE_OFF,
    WEEK,
    Attitudes,
    FlightLog,
)
from bbtrain.formats.pose_logs.headings import split_unit
from bbtrain.formats.pose_logs.samples import METRES, RADIANS, UNNAMED, Bodies, unit_factor
from bbtrain.formats.text_file import parse_xml, read_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import bare, is_number, parse_number
from bbtrain.runtime.io.clock import find_time_column, to_seconds
from bbtrain.runtime.io.table import Row, Table

MAX_GPX_CHARACTERS = 64 << 20
_SLOWEST_FIXES = 8.0  # Seconds. A receiver may log far more rarely than a camera or motion capture.
_AHEAD_OF_UTC = {"gpst": GPS_AHEAD_OF_UTC, "utc": 0.0, "jst": 9 * 3600.0}
# Names without case or punctuation, the best first.
_LATITUDE, _LONGITUDE = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
_HEIGHTS = dict.fromkeys(
    ("altitudeabovesealevel", "altitude", "alt", "elevation", "ele", "height"), SEA_LEVEL
)
_HEIGHTS["heightabovetakeoff"] = TAKE_OFF
_ANGLES = {
    UNNAMED: (("compassheading", "yaw", "heading"), ("pitch",), ("roll",)),
    GIMBAL: (("gimbalheading", "gimbalyaw"), ("gimbalpitch",), ("gimbalroll",)),
}

log = logging.getLogger(__name__)


def _unix_times(dates: Iterable[str]) -> np.ndarray:
    """Of dates with the year first; NaN for any other. One without a zone is in UTC."""
    import pandas as pd  # Slow to import.

    parsed = pd.to_datetime(list(dates), format="ISO8601", utc=True, errors="coerce")
    return (parsed - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()


def read_gpx(path: Path) -> Bodies:
    points = parse_xml(read_text(path, MAX_GPX_CHARACTERS).strip(), path).findall(".//{*}trkpt")
    cells = [cell for each in points for cell in (each.get("lat"), each.get("lon"), each.findtext("{*}ele"))]
    try:
        fixes = np.reshape([parse_number(cell or "") for cell in cells], (-1, 3))
    except ValueError as problem:
        raise InputError(f"{path}: the lat, lon or ele of a track point {problem}") from None
    times = _unix_times([each.findtext("{*}time", "").strip() for each in points])
    return {UNNAMED: FlightLog.from_fixes(path, times, fixes, SEA_LEVEL)}


def rtklib_header(table: Table) -> Row | None:
    return table.find(lambda cells: bare(next(filter(bare, cells), "")) in _AHEAD_OF_UTC and "q" in cells)


def read_rtklib(table: Table, header: Row) -> Bodies:
    names = [name for name in map(bare, header.cells) if name]
    if names[1] not in ("latitudedeg", "xecefm"):
        raise table.error(header.line, "save the solution as latitude and longitude in degrees, or as ECEF")
    first = table.first_below(header) or header
    weeks = is_number(first.cells[0])
    start = 1 if " " in first.cells[0] else 2  # The time's one heading stands over two words.
    rows = table.read(header.line, [start + k for k in (0, 1, 2, 5, 6, 7)], range(start))
    if weeks:
        week, second = table.read(header.line, [0, 1]).numbers.T
        times = GPS_EPOCH + WEEK * week + second
    else:
        times = _unix_times([" ".join(words).replace("/", "-").replace(",", ".") for words in rows.texts])
    rows.refuse(np.isnan(times), "the time cannot be read: write it as 2020/12/24 21:28:42.000")
    fixes = rows.numbers[:, :3]
    fixes = np.column_stack(pymap3d.ecef2geodetic(*fixes.T)) if names[1] == "xecefm" else fixes
    level = SEA_LEVEL if table.find(lambda cells: "wgs84/geodetic" in "".join(cells)) else ELLIPSOID
    errors = np.linalg.norm(rows.numbers[:, 3:], axis=1)
    return {UNNAMED: FlightLog.from_fixes(table.path, times - _AHEAD_OF_UTC[names[0]], fixes, level, errors)}


def _column(headings: list[str], wanted: Sequence[str]) -> int | None:
    names = [bare(split_unit(heading[:200])[0]) for heading in headings]
    return next((names.index(name) for name in wanted if name in names), None)


def geodetic_header(table: Table) -> Row | None:
    return table.find(lambda cells: None not in (_column(cells, _LATITUDE), _column(cells, _LONGITUDE)))


def read_geodetic_table(table: Table, header: Row) -> Bodies:
    headings = table.headings(header)

    def columns(*wanted: Sequence[str]) -> list[int]:
        found = [column for names in wanted if (column := _column(headings, names)) is not None]
        return found if len(found) == len(wanted) else []

    place, dated = columns(_LATITUDE, _LONGITUDE, tuple(_HEIGHTS)), columns(("datetime", "utc"))
    clock, first = find_time_column(headings), table.first_below(header)
    if clock and first and ":" in "".join(first.cells[clock[0] : clock[0] + 1]):
        dated, clock = [clock[0]], None
    if not place or not (clock or dated):
        raise table.error(header.line, "latitude and longitude need the columns `time` and `altitude` too")
    angles = {body: found for body, names in _ANGLES.items() if (found := columns(*names))}
    numbers = [*place, *(column for each in angles.values() for column in each), *(clock or ())[:1]]
    rows = table.read(header.line, numbers, dated, header=header.cells, width=len(headings))
    values = dict(zip(numbers, rows.numbers.T, strict=True))

    def converted(column: int, units: dict[str, float], usual: str) -> np.ndarray:
        return values[column] * unit_factor(units, split_unit(headings[column])[1] or usual, table)

    times = utc = _unix_times(rows.texts[:, 0]) if dated else np.full(len(rows.lines), np.nan)
    if clock:
        times = to_seconds(values[clock[0]], table.path, clock[1], slowest=_SLOWEST_FIXES)
        if np.isfinite(utc - times).any():  # Airdata rounds its dates to whole seconds.
            times = times + np.nanmedian(utc - times)
        elif dated:
            log.warning("%s: the dates are not as in 2021-10-10 00:31:35, so times are not UTC.", table.path)
    fixes = np.column_stack([values[place[0]], values[place[1]], converted(place[2], METRES, "m")])
    flight = FlightLog.from_fixes(table.path, times, fixes, _HEIGHTS[bare(split_unit(headings[place[2]])[0])])
    bodies: Bodies = {UNNAMED: flight}
    for body, own in angles.items():
        degrees = np.degrees(np.column_stack([converted(column, RADIANS, "deg") for column in own]))
        turned = flight.with_attitudes(Attitudes.from_degrees(times, degrees), gimbal=body == GIMBAL)
        bodies |= {body: turned} if turned.has_attitude else {}
    return bodies
