"""Qualisys Track Manager's 6D TSV export. Its matrices are read, since each project defines its angles."""

import re

import numpy as np

from bbtrain.formats.pose_logs.samples import METRES, Bodies, add_body
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.cells import folded
from bbtrain.runtime.io.clock import one_run
from bbtrain.runtime.io.table import Row, Table
from bbtrain.runtime.io.yaml_file import numbers_in

_BODY_WIDTH = 16  # X Y Z, three angles, a residual, and the matrix by columns
_MATRIX_START = 7


def _header(table: Table) -> Row | None:
    return table.find(lambda cells: any(cell.endswith("rot[0]") for cell in cells))


def recognises(table: Table) -> bool:
    return bool(table.find(lambda cells: cells[0] in ("no_of_frames", "data_included")) or _header(table))


def _setting(table: Table, key: str) -> list[str]:
    row = table.find(lambda cells: cells[0] == key)
    return [cell for cell in row.cells[1:] if cell] if row else []


def _rotations(entries: np.ndarray) -> np.ndarray:
    """NaN where nine numbers are no rotation, as when a lost body is written as zeros."""
    matrices = entries.reshape(-1, 3, 3).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        proper = (abs(np.linalg.det(matrices) - 1) < 0.05) & (abs((entries**2).sum(axis=1) - 3) < 0.1)
    return np.where(proper[:, None, None], matrices, np.nan)


def _unlabelled_starts(values: np.ndarray, count: int) -> list[int]:
    """Frame and time, and an empty column between bodies, may be there or not: see which gives rotations."""
    layouts = [[lead + stride * i for i in range(count)] for lead in (2, 0) for stride in (17, 16)]
    sample = values[:: max(1, len(values) // 1000)]

    def rotations_found(starts: list[int]) -> int:
        blocks = (sample[:, start + _MATRIX_START : start + _BODY_WIDTH] for start in starts)
        return sum(np.isfinite(_rotations(block)).sum() for block in blocks)

    return max(layouts, key=rotations_found)


def _first_frame_line(table: Table, after: int) -> int:
    """A frame in which every body is lost is a line of tabs, which counts; an empty line does not."""
    return next((n for n, line in enumerate(table.lines(after), after + 1) if line != "\n"), after + 1)


def read(table: Table) -> Bodies:
    names, header = _setting(table, "body_names"), _header(table)
    width = max(len(row.cells) for row in table.head)
    # Some exports label the columns of the first body only.
    labelled = sum(folded(cell).endswith("rot[0]") for cell in header.cells) if header else 0
    if header and not (labelled < len(names) and width >= _BODY_WIDTH * len(names)):
        headings = [folded(cell) for cell in header.cells]
        starts = [i - _MATRIX_START for i, heading in enumerate(headings) if heading.endswith("rot[0]")]
        if min(starts) < 0 or not all(headings[start].endswith("x") for start in starts):
            raise table.error(header.line, "a body's columns are not X Y Z Roll ... Rot[8]: export it again")
        if len(names) != len(starts):
            names = [header.cells[start][:-1].strip() for start in starts]
        clock = [headings.index(name) for name in ("time", "frame") if name in headings][:1]
        wanted = [start + i for start in starts for i in range(_BODY_WIDTH)] + clock
        after, rows = header.line, table.read(header.line, wanted, header=header.cells, width=len(headings))
        starts = list(range(0, _BODY_WIDTH * len(names), _BODY_WIDTH))
        times = rows.numbers[:, -1] if "time" in headings else None
        frames = rows.numbers[:, -1] - 1 if clock else None
    elif names:
        settings = (row for row in table.head if re.fullmatch("[A-Za-z]+(_[A-Za-z]+)+|EVENT", row.cells[0]))
        after = header.line if header else max(row.line for row in settings)
        rows = table.read(after, range(width))
        rows = rows._replace(
            numbers=np.pad(rows.numbers, [(0, 0), (0, 2 + 17 * len(names))], constant_values=np.nan)
        )
        starts = _unlabelled_starts(rows.numbers, len(names))
        times, frames = rows.numbers[:, 1] if starts[0] else None, None
    else:
        raise InputError(
            f"{table.path} holds no rigid body: export it from Qualisys Track Manager with 6D data"
        )
    if times is None:
        frames = rows.lines - _first_frame_line(table, after) if frames is None else frames
        rate = [cell.replace(",", ".") for cell in _setting(table, "frequency")]
        times = frames / numbers_in(rate, f"{table.path} has no times, so FREQUENCY", 1)[0]
    times = one_run(times, table.path)
    bodies: Bodies = {}
    for name, start in zip(names, starts, strict=True):
        block = rows.numbers[:, start : start + _BODY_WIDTH]
        quaternions = quaternion_of(_rotations(block[:, _MATRIX_START:]))
        add_body(bodies, name, Trajectory.from_samples(times, block[:, :3] * METRES["mm"], quaternions))
    return bodies
