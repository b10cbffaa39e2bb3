"""TUM poses: rows of `t x y z qx qy qz qw`, with no header but comments."""

import numpy as np

from ..errors import InputError
from ..geometry.trajectory import Trajectory
from .cells import is_number
from .clock import name_and_unit, to_seconds
from .table import Row, Table

COLUMNS = ("t", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
NO_ATTITUDE = "no attitude was logged"  # A comment, above rows whose quaternions only fill the columns.


def _first_sample(table: Table) -> Row | None:
    return table.find(lambda cells: sum(map(is_number, cells)) >= 4 and not cells[0].startswith("#"))


def says_no_attitude(table: Table) -> bool:
    return table.find(lambda cells: NO_ATTITUDE in " ".join(cells)) is not None


def is_tum(table: Table) -> bool:
    """Eight numbers a row, under no header that puts them in another order; or four, under none at all."""
    first = _first_sample(table)
    if first is None:
        return False
    if sum(map(bool, first.cells)) != len(COLUMNS):
        unnamed = all(row.line >= first.line or row.cells[0].startswith("#") for row in table.head)
        widths = [sum(map(bool, row.cells)) for row in table.head if row.line >= first.line]
        return unnamed and len(widths) > 1 and set(widths) == {4}
    headers = (table.headings(row) for row in table.head if row.line < first.line)
    names = ([name_and_unit(cell) for cell in cells] for cells in headers if len(cells) >= len(COLUMNS))
    return not any(row[4][0].endswith("w") or row[1][1] in ("mm", "cm") or row[0][0] == "x" for row in names)


def tum_trajectory(table: Table) -> Trajectory:
    first = _first_sample(table)
    if first is None or not is_tum(table):
        raise InputError(f"{table.path} is not in the TUM format: each row must be `t x y z qx qy qz qw`")
    values = table.read(first.line - 1, range(8), header=COLUMNS, width=8).numbers
    if not np.nan_to_num(values[:, 4:]).any() or says_no_attitude(table):
        values = values[values[:, 1:4].any(axis=1)]  # All zeros mean lost.
        return Trajectory.from_positions(to_seconds(values[:, 0]), values[:, 1:4])
    trajectory = Trajectory.from_samples(to_seconds(values[:, 0]), values[:, 1:4], values[:, 4:])
    if 2 * len(trajectory) < max(1, np.nan_to_num(values[:, 4:]).any(axis=1).sum()):
        raise InputError(
            f"{table.path}: the last four columns are no unit quaternions: rows must be `t x y z qx qy qz qw`"
        )
    return trajectory
