"""`ros2 topic echo --csv` of a stamped pose, transform or odometry, which has no header row."""

import re

from bbtrain.formats.pose_logs.samples import UNNAMED, Bodies, names_by_parent
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.cells import is_number
from bbtrain.runtime.io.clock import one_run
from bbtrain.runtime.io.table import Table


def _pose_start(cells: list[str]) -> int | None:
    """A row is seconds, nanoseconds, one or two frame names, and then the pose."""
    kinds = "".join("i" if cell.isdecimal() else "n" if is_number(cell) else "t" for cell in cells[:11])
    match = re.match("iit{1,2}(?=[in]{7})", kinds)
    return match.end() if match else None


def recognises(table: Table) -> bool:
    """A title may stand above the rows, but a header means that the columns go by name."""
    first = table.find(_pose_start)
    return first is not None and all(
        len(row.cells) < 10 or not row.cells[9] for row in table.head if row.line < first.line
    )


def read(table: Table) -> Bodies:
    first = table.find(_pose_start) or table.head[0]
    start = _pose_start(first.cells) or 0
    rows = table.read(first.line - 1, [0, 1, *range(start, start + 7)], [3, 2] if start == 4 else [])
    frames = [(child, parent.strip("/")) for child, parent in rows.texts.tolist()] if start == 4 else []
    links = list(dict.fromkeys(frames))
    parts = {UNNAMED: rows.numbers}
    if len(links) > 1:
        own = (rows.numbers[[each == link for each in frames]] for link in links)
        parts = dict(zip(names_by_parent(links), own, strict=True))
    return {
        name: Trajectory.from_samples(
            one_run(part[:, 0] + part[:, 1] / 1e9, table.path), part[:, 2:5], part[:, 5:]
        )
        for name, part in parts.items()
    }
