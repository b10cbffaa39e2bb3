"""The CSV export of Vicon Tracker and Nexus: sections of title, rate, names, columns, units and frames."""

import logging
import re
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

from bbtrain.formats.pose_logs.samples import (
    METRES,
    RADIANS,
    Bodies,
    add_body,
    from_euler,
    from_rotation_vectors,
    padded,
    tracked,
    unit_factor,
)
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import folded, is_number, parse_number
from bbtrain.runtime.io.clock import one_run
from bbtrain.runtime.io.table import Row, Table

_POSE_SECTION = re.compile(r"\W*(objects|segments)\W*$", re.IGNORECASE)
_NEXT_SECTION = re.compile(r"(Objects|Segments|Trajectories|Devices|Joints|Model Outputs|Events)\b")
_LABEL = re.compile(
    r"((?P<frame>global|local) (angle|pose)\s*)?(\((?P<kind>[^)]*)\)\s*)?(?P<name>.*)", re.IGNORECASE
)

log = logging.getLogger(__name__)


class _Body(NamedTuple):
    name: str
    kind: str  # How the rotation is given; empty for the default, helical.
    columns: list[int]  # TX TY TZ RX RY RZ, and RW for a quaternion


def _header(table: Table) -> Row | None:
    return table.find(lambda cells: "frame" in cells and ("sub frame" in cells or "subframe" in cells))


def recognises(table: Table) -> bool:
    return _header(table) is not None


def _pose_section(table: Table) -> Table:
    """Nexus may put force plates or markers first."""
    if table.find(lambda cells: "rx" in cells and "tx" in cells) == _header(table):
        return table
    for number, line in enumerate(table.lines()):
        if _POSE_SECTION.match(line):
            return type(table)(table.path, table.separator, skip=number)
    raise InputError(f"{table.path} holds no rigid body: export Objects from Tracker, or Segments from Nexus")


def _bodies(labels: list[str], axes: list[str]) -> list[_Body]:
    starts = [i for i, label in enumerate(labels) if label and label not in labels[i - 1 : i]] or [0]
    found = []
    for start, end in pairwise([*starts, len(axes)]):
        label, own = _LABEL.fullmatch(labels[start]), axes[start:end]
        wanted = ["tx", "ty", "tz", "rx", "ry", "rz", *(["rw"] if "rw" in own else [])]
        if label and set(wanted) <= set(own):
            body = _Body(
                label["name"], folded(label["kind"] or ""), [start + own.index(axis) for axis in wanted]
            )
            found.append((folded(label["frame"] or "") == "local", body))
    bodies = [body for local, body in found if not local] or [body for _, body in found]
    # A label is subject:segment, and a rigid body is a subject with one segment.
    segments = Counter(body.name.partition(":")[0] for body in bodies)
    subjects = (body.name.partition(":")[0] for body in bodies)
    return [b._replace(name=s) if segments[s] == 1 else b for b, s in zip(bodies, subjects, strict=True)]


def _rate(table: Table, above: list[Row]) -> float:
    for row in reversed(above):
        filled = [cell for cell in row.cells if cell]
        if (
            len(filled) == 1
            and is_number(filled[0])
            and (rate := parse_number(filled[0].replace(",", "."))) > 0
        ):
            return rate
    raise InputError(f"{table.path} has lost the frame rate: put it on a line of its own above the names")


def read(table: Table) -> Bodies:
    table = _pose_section(table)
    if (header := _header(table)) is None:
        raise InputError(f"{table.path} has no row `Frame,Sub Frame,RX,...`: export it again")
    width, axes = len(header.cells), [folded(cell) for cell in header.cells]
    if "rx" in axes[: axes.index("frame")]:  # A name stands over its body's first column only.
        raise table.error(
            header.line, "the columns were reordered, so names and bodies do not match: export it again"
        )
    above = [row for row in table.head if row.line < header.line]
    rate = _rate(table, above)
    labelled = [row for row in above if len(row.cells) > 2 and not row.cells[0] and any(row.cells[2:])]
    names = max(reversed(labelled), key=lambda row: ":" in "".join(row.cells), default=None)
    found = _bodies(padded(names, width), axes)
    if not found:
        raise InputError(
            f"{table.path} has no body with RX, RY, RZ, TX, TY and TZ: export rotations and translations"
        )
    below = next((row for row in table.head if row.line > header.line), None)
    units_row = below if below and not any(map(is_number, below.cells)) else None
    units = padded(units_row, width)
    wanted = [axes.index("frame"), *(column for body in found for column in body.columns)]
    after = (units_row or header).line
    values = table.read(after, wanted, header=header.cells, width=width, until=_NEXT_SECTION).numbers
    times, start = one_run((values[:, 0] - 1) / rate, table.path), 1
    bodies: Bodies = {}
    for name, kind, columns in found:
        positions = values[:, start : start + 3] * unit_factor(METRES, units[columns[0]] or "mm", table)
        quaternions = angles = values[:, start + 3 : start + len(columns)]
        if len(columns) == 6:
            radians = angles * unit_factor(RADIANS, units[columns[3]] or "rad", table)
            if "euler" in kind or re.fullmatch("[xyz]{3}", kind):
                order = kind[-3:] if sorted(kind[-3:]) == list("xyz") else "xyz"
                quaternions = from_euler(order, radians[:, ["xyz".index(axis) for axis in order]])
            else:
                if not kind and folded(units[columns[3]]).startswith("deg"):
                    log.warning(
                        "%s: the angles of %s are read as helical ones, not as Euler's", table.path, name
                    )
                quaternions = from_rotation_vectors(radians)
        add_body(bodies, name, tracked(times, positions, quaternions, angles))
        start += len(columns)
    return bodies
