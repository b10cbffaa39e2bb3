"""OptiTrack Motive's CSV export: settings, rows of type, name, id, quantity and axis, then frames."""

import logging
from collections import defaultdict
from itertools import pairwise

from bbtrain.formats.pose_logs.samples import (
    METRES,
    RADIANS,
    Bodies,
    add_body,
    from_euler,
    padded,
    tracked,
    unit_factor,
)
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.cells import folded
from bbtrain.runtime.io.clock import find_time_column, one_run
from bbtrain.runtime.io.table import Row, Table

_KINDS = {"rigid body", "bone", "marker", "rigid body marker", "bone marker"}

Columns = dict[str, dict[str, int]]  # By quantity and axis.

log = logging.getLogger(__name__)


def _types_row(table: Table) -> Row | None:
    return table.find(lambda cells: sum(cell in _KINDS for cell in cells) >= 3)


def recognises(table: Table) -> bool:
    return bool(table.find(lambda cells: cells[0] == "format version") or _types_row(table))


def _settings(table: Table) -> dict[str, str]:
    """Each cell of the first row with the one after it, since a comma in the take's name shifts the pairs."""
    row = table.find(lambda cells: "format version" in cells or "length units" in cells)
    cells = [folded(cell) for cell in row.cells] if row else []
    return dict(pairwise(cells))


def _bodies(table: Table, header: Row, with_bones: bool) -> list[tuple[str, Columns]]:
    types, quantities = (
        _types_row(table),
        table.find(lambda cells: "position" in cells or "rotation" in cells),
    )
    between = [row for row in table.head if types and quantities and types.line < row.line < quantities.line]
    width = len(header.cells)
    labels = [padded(row, width) for row in (types, quantities, header, *between)]
    found: dict[tuple[str, ...], Columns] = defaultdict(lambda: defaultdict(dict))
    for column, (kind, quantity, axis, *identity) in enumerate(zip(*labels, strict=True)):
        if folded(kind) == "rigid body" or (with_bones and folded(kind) == "bone"):
            found[tuple(identity[:2] or [""])][folded(quantity)].setdefault(folded(axis), column)
    return [
        (identity[0], columns)
        for identity, columns in found.items()
        if all(set("xyz") <= set(columns[quantity]) for quantity in ("position", "rotation"))
    ]


def _rotation_axes(table: Table, columns: Columns, rotation_type: str | None) -> str:
    logged = "".join(columns["rotation"])
    if "w" in logged:
        return "xyzw"
    order = (rotation_type or logged).removeprefix("euler").strip()
    if sorted(order) != list("xyz"):
        raise InputError(
            f"{table.path}: the rotation type is {order}, but the columns are {logged}: export it again"
        )
    return order


def read(table: Table) -> Bodies:
    settings = _settings(table)
    header = table.find(lambda cells: "x" in cells and find_time_column(cells))
    time = find_time_column(header.cells) if header else None
    if header is None or time is None:
        raise InputError(
            f"{table.path} has no row `Frame,Time,X,...`: export it from Motive with header information"
        )
    # In local space a bone's pose is relative to its parent, while rigid bodies stay in the world.
    found = _bodies(table, header, with_bones=settings.get("coordinate space") != "local")
    if not found:
        raise InputError(
            f"{table.path} holds no rigid body: export it from Motive with Rigid Bodies switched on"
        )
    if "length units" not in settings:
        log.warning("%s has lost Motive's first line, so its lengths are taken as metres", table.path)
    metres = unit_factor(METRES, settings.get("length units", "m"), table)
    orders = [_rotation_axes(table, columns, settings.get("rotation type")) for _, columns in found]
    wanted = [time[0]]
    for (_, columns), order in zip(found, orders, strict=True):
        wanted += [columns["position"][axis] for axis in "xyz"] + [
            columns["rotation"][axis] for axis in order
        ]
    values = table.read(header.line, wanted, header=header.cells, width=len(header.cells)).numbers
    bodies: Bodies = {}
    times, start = one_run(values[:, 0], table.path), 1
    for (name, _), order in zip(found, orders, strict=True):
        positions, angles = values[:, start : start + 3], values[:, start + 3 : start + 3 + len(order)]
        quaternions = angles if order == "xyzw" else from_euler(order, angles * RADIANS["deg"])
        add_body(bodies, name, tracked(times, positions * metres, quaternions, angles))
        start += 3 + len(order)
    return bodies
