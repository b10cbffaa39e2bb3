"""`ros2 topic echo --csv` of a stamped pose, transform or odometry, which has no header row."""

import re

from bbtrain.formats.cells import is_number
from bbtrain.formats.pose_logs.samples import UNNAMED, Bodies
from bbtrain.formats.table import Table
from bbtrain.formats.trajectory import Trajectory


def _pose_start(table: Table) -> int | None:
    """A row is seconds, nanoseconds, one or two frame names, and then the pose."""
    cells = table.head[0].cells
    kinds = "".join("i" if cell.isdecimal() else "n" if is_number(cell) else "t" for cell in cells[:11])
    match = re.match("iit{1,2}(?=[in]{7})", kinds)
    return match.end() if match else None


def recognises(table: Table) -> bool:
    return _pose_start(table) is not None


def read(table: Table) -> Bodies:
    start = _pose_start(table) or 0
    values = table.read(0, [0, 1, *range(start, start + 7)]).numbers
    return {
        UNNAMED: Trajectory.from_samples(values[:, 0] + values[:, 1] / 1e9, values[:, 2:5], values[:, 5:])
    }
