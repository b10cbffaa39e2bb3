"""A time per frame: a list, a list beside file names (TUM, EuRoC), or a table with a column `t`."""

import re
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .cells import is_number
from .clock import find_time_column, to_seconds, unstamped
from .table import WHITESPACE, Row, Rows, Table

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d(\.\d+)?Z?)?")
_TIMECODES = re.compile(r"time(code|stamp) format v[24]")  # Matroska's, which a Raspberry Pi saves.
_FILE_NAME = re.compile(r".+\.[A-Za-z]\w{1,3}")


class Stamps(NamedTuple):
    times: np.ndarray
    names: list[str] | None  # File names without their folders, if the list has them.


def _is_time(cell: str) -> bool:
    return is_number(cell) or bool(_DATE.fullmatch(cell))


def _rejoin_decimal_commas(table: Table) -> Table:
    """A single column of times with decimal commas looks like two columns."""
    first, last = table.head[0].cells, table.head[-1].cells
    one_heading = len(first) == 1 and len(last) == 2 and find_time_column(first)
    # Whole seconds that repeat are no frame numbers, and up to six digits after them are no nanoseconds.
    fractions = all(re.fullmatch(r"\d+(,\d{1,6})?", ",".join(row.cells)) for row in table.head)
    repeats = len({row.cells[0] for row in table.head}) < len(table.head)
    decimal_commas = table.separator == "," and (one_heading or (fractions and repeats))
    return type(table)(table.path, ";") if decimal_commas else table


def _unnamed_time_column(table: Table, first: Row) -> int:
    candidates = [i for i, cell in enumerate(first.cells) if _is_time(cell)]
    if len(candidates) == 1 or _DATE.fullmatch(first.cells[candidates[0]]):
        return candidates[0]
    if len(candidates) == 8:  # TUM poses, one for each frame.
        return 0
    rows = [row.cells for row in table.head if row.line >= first.line]
    counts = [cells[candidates[0]] for cells in rows]
    counting = all(map(str.isdecimal, counts)) and (np.diff([int(count) for count in counts]) == 1).all()
    if len(candidates) == 2 and counting and (table.separator != "," or "." in rows[-1][-1]):
        return candidates[1]
    raise InputError(
        f"{table.path} has several columns of numbers, or decimal commas: head the times with `t`"
    )


def _dates(table: Table, first: Row, column: int) -> tuple[Rows, np.ndarray]:
    """The rows, and their dates taken as UTC."""
    in_two_cells = table.separator == WHITESPACE and len(first.cells[column]) == len("2000-01-01")
    rows = table.read(first.line - 1, [], [column, column + 1] if in_two_cells else [column])
    try:
        dates = np.array(["T".join(cells).rstrip("Z") for cells in rows.texts], dtype="datetime64[ns]")
    except ValueError as error:
        raise InputError(f"{table.path}: {error}: write dates as 2011-09-26 13:02:25.964") from None
    return rows, dates.astype(np.int64) / 1e9


def read_stamps(table: Table, ordered: bool = True) -> Stamps:
    table = _rejoin_decimal_commas(table)
    first = next((r for r in table.head if r.cells[0][:1] not in ("#", "%") and _holds_times(r.cells)), None)
    header = table.find(lambda cells: find_time_column(cells) and not any(map(_is_time, cells)))
    if header:
        first = table.first_below(header, _is_time)
    if first is None:
        raise InputError(f"{table.path} holds no times: give one per frame, in seconds")
    names = table.headings(header) if header else []
    column, unit = find_time_column(names) or (_unnamed_time_column(table, first), "")
    if table.find(lambda cells: _TIMECODES.search(" ".join(cells))):
        unit = "ms"
    if column < len(first.cells) and _DATE.fullmatch(first.cells[column]):
        (rows, times), files = _dates(table, first, column), None
    else:
        named = [i for i, cell in enumerate(first.cells) if _FILE_NAME.fullmatch(cell)][:1]
        rows = table.read(
            first.line - 1, [column], named, header=names, width=max(len(names), len(first.cells))
        )
        times = to_seconds(rows.numbers[:, 0], table.path, unit)
        files = [PureWindowsPath(name).name for name in rows.texts[:, 0]] if named else None
    rows.refuse(~np.isfinite(times), "the time is missing: every frame needs one")
    if ordered and files is None:
        rows.refuse(unstamped(times), "the time is zero, unlike those around it: every frame needs its own")
        rows.refuse(np.diff(times, prepend=-np.inf) < 0, "the time goes backwards: list the frames in order")
    return Stamps(times, files)


def _holds_times(cells: list[str]) -> bool:
    """Whether this is a row of the list, and not a title that happens to hold a number."""
    filled = [cell for cell in cells if cell]
    return any(map(_is_time, filled)) and (_is_time(filled[0]) or bool(_FILE_NAME.fullmatch(filled[0])))
