"""TUM poses: rows of `t x y z qx qy qz qw`, with no header but comments."""

import logging
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..geometry.rigid import rotation_of
from ..geometry.trajectory import Trajectory
from .cells import is_number
from .clock import find_time_column, name_and_unit, one_run, to_seconds
from .table import Row, Table

COLUMNS = ("t", "tx", "ty", "tz", "qx", "qy", "qz", "qw")
NO_ATTITUDE = "no attitude was logged"  # A comment, above rows whose quaternions only fill the columns.

log = logging.getLogger(__name__)


def _first_sample(table: Table) -> Row | None:
    return table.find(lambda cells: sum(map(is_number, cells)) >= 4 and not cells[0].startswith("#"))


def says_no_attitude(table: Table) -> bool:
    return table.find(lambda cells: NO_ATTITUDE in " ".join(cells)) is not None


def is_tum(table: Table) -> bool:
    """Eight numbers a row, under no header that puts them in another order; or four, under none at all."""
    first = _first_sample(table)
    if first is None:
        return False
    widths = [sum(map(bool, row.cells)) for row in table.head if row.line >= first.line]
    if len(COLUMNS) not in (widths[0], np.median(widths)):  # The first row may have an empty cell.
        unnamed = all(row.line >= first.line or row.cells[0].startswith("#") for row in table.head)
        return unnamed and len(widths) > 1 and set(widths) == {4}
    headers = (table.headings(row) for row in table.head if row.line < first.line)
    names = ([name_and_unit(cell) for cell in cells] for cells in headers if len(cells) >= len(COLUMNS))
    return not any(row[4][0].endswith("w") or row[1][1] in ("mm", "cm") or row[0][0] == "x" for row in names)


def tum_trajectory(table: Table) -> Trajectory:
    first = _first_sample(table)
    if first is None or not is_tum(table):
        raise InputError(f"{table.path} is not in the TUM format: each row must be `t x y z qx qy qz qw`")
    values = table.read(first.line - 1, range(8), header=COLUMNS, width=8).numbers
    above = [cell for row in table.head if row.line < first.line for cell in table.headings(row)]
    unit = (find_time_column(above) or (0, ""))[1]
    values[:, 0] = one_run(to_seconds(values[:, 0], table.path, unit), table.path)
    if not np.nan_to_num(values[:, 4:]).any() or says_no_attitude(table):
        values = values[values[:, 1:4].any(axis=1)]  # All zeros mean lost.
        return Trajectory.from_positions(values[:, 0], values[:, 1:4])
    trajectory = Trajectory.from_samples(values[:, 0], values[:, 1:4], values[:, 4:])
    if 2 * len(trajectory) < max(1, np.nan_to_num(values[:, 4:]).any(axis=1).sum()):
        raise InputError(
            f"{table.path}: the last four columns are no unit quaternions: rows must be `t x y z qx qy qz qw`"
        )
    if any(name_and_unit(cell)[0].endswith(("qw", "_w")) for cell in above):
        return trajectory
    like_vins = table.separator == "," and first.cells[0].isdecimal() and len(first.cells[0]) > 17
    return replace(trajectory, quaternions=_with_w_last(trajectory.quaternions, like_vins, table))


def _with_w_last(quaternions: np.ndarray, like_vins: bool, table: Table) -> np.ndarray:
    """Vehicles stay upright and turn about the vertical. With w in the wrong place, they roll instead."""
    reordered = np.roll(quaternions, -1, axis=1)
    as_written, as_reordered = rotation_of(quaternions), rotation_of(reordered)
    upright, would_be_upright = as_written[:, 2, 2].mean(), as_reordered[:, 2, 2].mean() > 0.8
    # How much the vertical, which is the world's y or z, moves in the body.
    sway, other_sway = as_written[:, 1:].var(axis=0).sum(-1).min(), as_reordered[:, 2].var(axis=0).sum()
    rolls = would_be_upright and sway > max(2 * other_sway, 1e-3)
    inverted = would_be_upright and upright < -0.8 and other_sway < 2 * sway + 1e-6
    if rolls and (like_vins or as_written[0, 2, 2] < -0.99):
        log.warning(
            "%s is read with w first, which keeps the body upright; to be sure, give it the header "
            "`t x y z qw qx qy qz`, or `t x y z qx qy qz qw`",
            table.path,
        )
        return reordered
    if inverted or (upright < 0.8 and (rolls or like_vins)):
        log.warning(
            "%s is read with w last, but may have w first, as the body is not upright; give it the header "
            "`t x y z qw qx qy qz`, or `t x y z qx qy qz qw`",
            table.path,
        )
    return quaternions
