"""Read a pose log of any known format, and write one as TUM poses."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bbtrain.formats.bags import is_bag, open_bag
from bbtrain.formats.flight_logs import text_logs
from bbtrain.formats.flight_logs.geodetic import FlightLog
from bbtrain.formats.flight_logs.reader import flight_log_reader
from bbtrain.formats.pose_logs import bag, motive, named_columns, qualisys, ros_echo, vicon
from bbtrain.formats.pose_logs.samples import IN_PARENT, UNNAMED, Bodies
from bbtrain.formats.table import open_table
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.cells import folded
from bbtrain.runtime.io.table import Table
from bbtrain.runtime.io.tum import COLUMNS, NO_ATTITUDE, is_tum, says_no_attitude, tum_trajectory

_EXPORTS = {"motive": motive, "vicon": vicon, "qualisys": qualisys, "ros2_echo": ros_echo}


def with_samples(bodies: Bodies) -> Bodies:
    return {name: trajectory for name, trajectory in bodies.items() if len(trajectory)}


def _read_table(table: Table) -> tuple[str, Bodies]:
    for name, export in _EXPORTS.items():
        if export.recognises(table):
            return name, export.read(table)
    if header := text_logs.rtklib_header(table):
        return "rtklib", text_logs.read_rtklib(table, header)
    if (header := text_logs.geodetic_header(table)) and not named_columns.has_attitude(table):
        return "geodetic_table", text_logs.read_geodetic_table(table, header)
    if named_columns.recognises(table) and not says_no_attitude(table):
        return named_columns.dialect(table), named_columns.read(table)
    if is_tum(table):
        return "tum", {UNNAMED: tum_trajectory(table)}
    raise InputError(
        f"{table.path} is no pose log of a known kind (Motive, Vicon, Qualisys, ROS, TUM, EuRoC, AirSim, "
        "PX4, ArduPilot, DJI, Airdata, GPX, RTKLIB): give it a header that "
        "names the columns t, x, y, z, qx, qy, qz and qw"
    )


def read_format_and_bodies(path: Path, wanted: str | None = None) -> tuple[str, Bodies]:
    path = Path(path)
    if is_bag(path):
        with open_bag(path) as opened:
            name, bodies = "bag", bag.read(opened, wanted)
    elif flight := flight_log_reader(path):
        name, bodies = flight[0], flight[1](path)
    else:
        name, bodies = _read_table(open_table(path))
    if not (bodies := with_samples(bodies)):
        raise InputError(f"{path} holds no valid pose: check that a body was tracked, with a unit quaternion")
    return name, bodies


def read_pose_log(path: Path) -> Bodies:
    """Every body that was ever tracked, in metres and seconds and in the file's own axes."""
    return read_format_and_bodies(path)[1]


def choose_body(bodies: Mapping[str, Trajectory], body: str | None, source: object) -> Trajectory:
    """The body of that name, give or take case and a leading slash; or, without a name, the only one."""
    if body is not None and body in bodies:
        return bodies[body]
    if body is None and isinstance(bodies.get(UNNAMED), FlightLog):  # The vehicle, and not its gimbal.
        return bodies[UNNAMED]
    alike = [name for name in bodies if body is None or folded(name).strip("/") == folded(body).strip("/")]
    if len(alike) != 1:
        problem = "has several bodies" if body is None else f"has no tracked body {body!r}"
        if body and any(name.lstrip("/").startswith(body.lstrip("/") + IN_PARENT) for name in bodies):
            problem = f"has {body} under several parent frames"
        listed = ", ".join(list(bodies)[:20]) + (" and more" if len(bodies) > 20 else "")
        raise InputError(f"{source} {problem}: choose the body among {listed}")
    return bodies[alike[0]]


def read_trajectory(path: Path, body: str | None = None) -> Trajectory:
    return choose_body(read_format_and_bodies(path, body)[1], body, path)


def read_tum(path: Path) -> Trajectory:
    return tum_trajectory(open_table(path))


def write_tum(path: Path, trajectory: Trajectory) -> None:
    rows = np.column_stack([trajectory.times, trajectory.positions, trajectory.quaternions])
    notes = [] if trajectory.has_attitude else [NO_ATTITUDE]
    np.savetxt(path, rows, fmt="%.9f", header="\n".join([*notes, " ".join(COLUMNS)]))
