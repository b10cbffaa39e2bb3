"""Tables whose header names the columns: `rostopic echo -p`, EuRoC, AirSim, and people's own."""

import logging
import re
from functools import cache

import numpy as np

from bbtrain.formats.columns import composed_names
from bbtrain.formats.pose_logs.headings import PoseColumns, find_poses, split_unit
from bbtrain.formats.pose_logs.samples import (
    METRES,
    RADIANS,
    UNNAMED,
    Bodies,
    from_euler,
    names_by_parent,
    padded,
    stamps_or_receipt,
    tracked,
    unit_factor,
)
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.cells import folded, is_number
from bbtrain.runtime.io.clock import PER_SECOND, find_time_column, name_and_unit, one_run, to_seconds
from bbtrain.runtime.io.table import Row, Table

MAX_BODIES = 1000
_NAME_COLUMNS = (
    "vehiclename", "vehicle_name", "body", "body_name", "rigid_body", "rigid_body_name", "object",
    "object_name", "subject", "name", "body_id", "rigid_body_id", "object_id", "track",
)  # fmt: skip

log = logging.getLogger(__name__)


def _header(table: Table) -> Row | None:
    """The last row before the data that names a pose, since comments above it may do so too."""
    rows = (
        Row(row.line, table.headings(row)) for row in table.head if sum(map(is_number, row.cells[:20])) < 3
    )
    poses = [(row, found[0]) for row in rows if (found := find_poses(row.cells))]
    named = [row for row, pose in poses if pose.rotation] or [row for row, _ in poses]
    first = table.first_below(named[0]) if named else None
    return next((row for row in reversed(named) if first is None or row.line < first.line), None)


def recognises(table: Table) -> bool:
    return _header(table) is not None


def has_attitude(table: Table) -> bool:
    return (header := _header(table)) is not None and bool(find_poses(header.cells)[0].rotation)


def dialect(table: Table) -> str:
    header = _header(table)
    text = folded(" ".join(header.cells)) if header else ""
    if "q[0]" in text and text.startswith("timestamp "):
        return "px4"
    marks = {"field.": "rostopic", "p_rs_r_x": "euroc", "pos_z q_w": "airsim", "tx ty tz qx qy qz qw": "tum"}
    return next((name for mark, name in marks.items() if mark in text), "table")


class _Log:
    def __init__(self, table: Table, header: Row) -> None:
        self.table, self.headings, self.dialect = table, header.cells, dialect(table)
        self.names = [name_and_unit(heading)[0] for heading in header.cells]
        self.poses = find_poses(header.cells)
        first = table.first_below(header)
        under = [row for row in table.head if first and header.line < row.line < first.line]
        stated = [folded(cell).strip("[]()") for cell in padded(under[0] if under else None, len(self.names))]
        known = METRES | RADIANS | PER_SECOND
        self.units = [
            split_unit(h)[1] or (u if u in known else "") for h, u in zip(header.cells, stated, strict=True)
        ]
        unstamped = [
            h if "header" not in name else "" for h, name in zip(header.cells, self.names, strict=True)
        ]
        self.clock = find_time_column(unstamped)
        numbers = {self.clock[0]} if self.clock else set()
        for pose in self.poses:
            numbers |= {*pose.position, *pose.rotation, *self._stamp_columns(pose)}
        texts = {column for pose in self.poses for column in self._link_columns(pose)}
        if not self.clock and not all(map(self._stamp_columns, self.poses)):
            raise table.error(header.line, "no column holds the time: name it `t`, and give it in seconds")
        rows = table.read(
            (first.line - 1) if first else header.line,
            sorted(numbers),
            sorted(texts),
            header=header.cells,
            width=None if self.dialect == "rostopic" else len(header.cells),  # Its arrays vary in length.
        )
        self.numbers = dict(zip(sorted(numbers), rows.numbers.T, strict=True))
        self.texts = dict(zip(sorted(texts), rows.texts.T, strict=True))
        self._seconds = cache(self._in_seconds)  # Bodies that share a clock share its warning.

    def bodies(self) -> Bodies:
        parts: dict[tuple[str, str], list[Trajectory]] = {}
        for pose in self.poses:
            times, positions, quaternions, angles = self._samples(pose)
            own_name = UNNAMED if len(self.poses) == 1 else self._prefix_as_written(pose)
            for (name, parent), rows in self._rows_by_link(pose, len(times)).items():
                stamps = one_run(times[rows], self.table.path)
                if pose.rotation and not np.isnan(angles).all():
                    part = tracked(stamps, positions[rows], quaternions[rows], angles[rows])
                else:
                    seen = positions[rows].any(axis=1)
                    part = Trajectory.from_positions(stamps[seen], positions[rows][seen])
                parts.setdefault((name or own_name, parent), []).append(part)
        if self.dialect == "rostopic" and len(parts) == 1 and "transforms" not in self.poses[0].prefix:
            parts = {
                (UNNAMED, ""): parts.popitem()[1]
            }  # It stands for a topic, which the file does not name.
        return dict(zip(names_by_parent(parts), map(Trajectory.merged, parts.values()), strict=True))

    def _rows_by_link(self, pose: PoseColumns, count: int) -> dict[tuple[str, str], np.ndarray]:
        """By the body's name and its parent frame's. Either is empty if the table does not give it."""
        given = [self.texts[column] for column in self._link_columns(pose)]
        names, parents = [*given, np.full(count, ""), np.full(count, "")][:2]
        names, parents = composed_names(names, self.table.path), np.char.strip(parents, "/")
        if max(len(distinct := np.unique(names)), len(np.unique(parents))) > MAX_BODIES:
            raise InputError(f"{self.table.path} names over {MAX_BODIES} bodies: rename the column of names")
        return {
            (name, parent): (names == name) & (parents == parent)
            for name in distinct.tolist()
            for parent in np.unique(parents[names == name]).tolist()
        }

    def _prefix_as_written(self, pose: PoseColumns) -> str:
        heading = self.headings[pose.position[0]]
        ends = [word.end() for word in re.finditer(r"[^\W_]+", heading)]
        return heading[: ends[pose.prefix.count("_")]].lstrip("#% ") if pose.prefix else UNNAMED

    def _nearest(self, pose: PoseColumns, *endings: str) -> int | None:
        """The column with such a name in the same message as the pose, or in the nearest one around it."""
        words = pose.prefix.split("_")
        candidates = ("_".join([*words[:n], end]) for n in range(len(words), -1, -1) for end in endings)
        return next((self.names.index(name) for name in candidates if name in self.names), None)

    def _link_columns(self, pose: PoseColumns) -> list[int]:
        """Those of the body's name and, for a tf child, of its parent's."""
        name = self._nearest(pose, "child_frame_id", *_NAME_COLUMNS)
        is_child = name is not None and self.names[name].endswith("child_frame_id")
        parent = self._nearest(pose, "header_frame_id", "frame_id") if is_child else None
        return [column for column in (name, parent) if column is not None]

    def _stamp_columns(self, pose: PoseColumns) -> list[int]:
        """The header stamp: one column, or seconds and nanoseconds."""
        whole = self._nearest(pose, "header_stamp")
        seconds = self._nearest(pose, "header_stamp_secs", "header_stamp_sec", "stamp_sec", "secs", "sec")
        nanos = self._nearest(
            pose, "header_stamp_nsecs", "header_stamp_nanosec", "stamp_nanosec", "nsecs", "nsec", "nanosec"
        )
        return (
            [seconds, nanos]
            if seconds is not None and nanos is not None
            else []
            if whole is None
            else [whole]
        )

    def _in_seconds(self, column: int, unit: str = "") -> np.ndarray:
        usual = {"rostopic": "ns", "airsim": "ms"}.get(self.dialect, "")
        values = self.numbers[column]
        fractional = (np.nan_to_num(values[:1000]) % 1).any()
        unit = unit or self.units[column] or ("" if fractional else usual)
        return to_seconds(values, self.table.path, unit, likely="us" if self.dialect == "px4" else "")

    def _times(self, pose: PoseColumns) -> np.ndarray:
        received = self._seconds(*self.clock) if self.clock else None
        match self._stamp_columns(pose):
            case [seconds, nanoseconds]:
                stamps = self.numbers[seconds] + self.numbers[nanoseconds] / 1e9
            case [whole]:
                stamps = self._seconds(whole)
            case _:
                stamps = np.zeros(1)
        return stamps if received is None else stamps_or_receipt(stamps, received)

    def _samples(self, pose: PoseColumns) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        scales = [unit_factor(METRES, self.units[column] or "m", self.table) for column in pose.position]
        positions = np.column_stack([self.numbers[column] for column in pose.position]) * scales
        rotation = [self.numbers[column] for column in pose.rotation] or [np.zeros((len(positions), 4))]
        quaternions = angles = np.column_stack(rotation)
        if pose.kind == "numbered" and self.dialect != "px4":
            log.warning(
                "%s: q0 is taken as the quaternion's w; name the columns qx qy qz qw to be sure",
                self.table.path,
            )
        elif pose.kind == "euler":
            if not (unit := self.units[pose.rotation[0]]):
                unit = "deg" if (abs(angles) > 2 * np.pi + 0.1).any() else "rad"
                log.warning(
                    "%s: the angles are taken to be in %s; write `yaw [%s]` to be sure",
                    self.table.path,
                    unit,
                    unit,
                )
            quaternions = from_euler("zyx", angles * unit_factor(RADIANS, unit, self.table))
        return self._times(pose), positions, quaternions, angles


def read(table: Table) -> Bodies:
    header = _header(table)
    return _Log(table, header).bodies() if header else {}
