"""bbtrain calibrate: the lens from a board, or the camera's pose from a tracked board or a flight."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.commands.camera_keys import camera_from, camera_of_table
from bbtrain.commands.closing import announce
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.flight_logs.geodetic import in_one_frame
from bbtrain.formats.frames import open_frames
from bbtrain.formats.own_tables import read_cuboids
from bbtrain.formats.pose_logs.reader import read_trajectory
from bbtrain.formats.staging import staged_folder
from bbtrain.formats.text_file import write_yaml
from bbtrain.labelling.board import Board, board_poses
from bbtrain.labelling.footage import camera_for, open_timed_frames
from bbtrain.labelling.gaps import Body, trusted_body
from bbtrain.labelling.hand_eye import calibrate
from bbtrain.labelling.intrinsics import find_intrinsics
from bbtrain.labelling.resection import resect
from bbtrain.reports.calibration import calibration_page, flight_page, lens_page
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import pose_to_mapping
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.frames import FrameSource
from bbtrain.runtime.io.yaml_file import numbers_in
from bbtrain.settings.verbs import Calibrate

MOUNT, CAMERA, RECORDING, PAGE = "calibration.yaml", "camera.yaml", "recording.yaml", "report.html"
_LEAST_COVERAGE = 0.6

log = logging.getLogger(__name__)


def run(config: Calibrate) -> None:
    if config.detections is None and (config.find_focal or config.size):
        raise InputError("find_focal= and size= are for a flight: give detections= too.")
    if config.poses is not None:
        return _from_flight(config) if config.detections else _from_board(config)
    if config.source is None or config.detections or config.camera_poses or config.camera or config.fov:
        raise InputError(
            "Give poses=, the log of the drone or of the tracked body, to find the camera's pose; "
            "or only source= and squares=, to find its lens."
        )
    _lens(config)


def _lens(config: Calibrate) -> None:
    assert config.source is not None
    _require(config, "squares", *["square_size"] * (config.marker_size is not None))
    board, out = _board(config), Path(config.out)
    source = _timed_frames(config) if config.topic else open_frames(Path(config.source))
    with staged_folder(out) as folder:
        found = find_intrinsics(source, board, config.lens == "fisheye")
        camera = found.camera
        lines = [
            f"The focal length is {camera.fx:.1f} px at {camera.width}x{camera.height}, "
            f"a horizontal field of view of {camera.fov:.1f} degrees.",
            f"The board was found in {found.found} frames. The {len(found.pixels)} that were used fit to "
            f"{found.error:.2f} px (RMS), and cover {found.coverage:.0%} of the image.",
        ]
        write_camera_info(folder / CAMERA, camera)
        lens_page(lines, camera.size, found.pixels, found.misses).write(folder / PAGE)
    print("\n".join(lines))
    if found.coverage < _LEAST_COVERAGE:
        log.warning(
            "The distortion is a guess where the board has not been: take it into the image's corners."
        )
    announce([out / CAMERA, out / PAGE])
    print(f"Next: give camera={out / CAMERA} to the other commands.")


def _from_flight(config: Calibrate) -> None:
    assert config.detections is not None
    if config.camera_poses or config.squares or (config.source is None) != (config.size is None):
        raise InputError("With detections=, give no board; and give source= and size= together, or neither.")
    if config.size and (len(config.size) != 3 or min(config.size) <= 0):
        raise InputError("size= is the drone's [length,width,height] in metres, as in size=[0.4,0.4,0.12].")
    detections, out = read_cuboids(Path(config.detections), required=("t",)), Path(config.out)
    camera = (
        _camera_of(config, _timed_frames(config)) if config.source else camera_of_table(config, detections)
    )
    body = _body(config)
    with staged_folder(out) as folder:
        try:
            found = resect(body, detections, camera, config.up, config.clock_offset, config.find_focal)
        except InputError as error:
            raise InputError(f"{config.poses} and {config.detections}: {error}.") from None
        metres, degrees = found.residual
        origin = getattr(body.trajectory, "origin", None)
        mount = {"pose": pose_to_mapping(found.world_from_camera), "fixed": True}
        mount |= {
            "clock_offset": round(found.clock_offset, 6),
            **({"origin": list(origin)} if origin else {}),
        }
        write_yaml(
            folder / MOUNT,
            mount | {"residual_mm": round(1000 * metres, 3), "residual_deg": round(degrees, 4)},
        )
        write_camera_info(folder / CAMERA, found.camera)
        if config.source:
            names, counts = np.unique(detections.classes, return_counts=True)
            write_yaml(folder / RECORDING, _recording(config, str(names[counts.argmax()]) or "drone", metres))
        lines = found.describe()
        expected = found.camera.project(found.points)
        page = flight_page(
            lines, found.times, found.pixels, expected, found.metres, found.path, found.world_from_camera
        )
        page.write(folder / PAGE)
    print("\n".join(lines))
    announce(
        [out / name for name in (MOUNT, CAMERA, *[RECORDING] * bool(config.source), PAGE)],
        "estimate",
        detections=config.detections,
        camera=out / CAMERA,
        mount=out / MOUNT,
        motion="multicopter",
        size=config.size[0] if config.size else "LENGTH",
        out=f"{out}_tracks",
    )


def _recording(config: Calibrate, name: str, error: float) -> dict[str, Any]:
    """What `label` needs of this flight. The residual is the log's error, as the camera measured it."""

    def named(path: str | None) -> Path | None:
        return (
            None if path is None else Path(os.path.relpath(Path(path).resolve(), Path(config.out).resolve()))
        )

    def given(**keys: Any) -> dict[str, Any]:
        return {key: value for key, value in keys.items() if value is not None}

    body = given(file=named(config.poses), body=config.body)
    target = given(body=body, size=config.size, error=round(error, 4), symmetry=4, motion="multicopter")
    frames = named(config.source)
    return given(
        frames={"bag": frames, "topic": config.topic} if config.topic else frames,
        timestamps=named(config.timestamps),
        fps=config.fps,
        camera=given(calibration=CAMERA, rectified=config.rectified, pose=MOUNT),
        mocap={"up": config.up},
        targets=[{"class": name, **target}],
    )


def _from_board(config: Calibrate) -> None:
    if (config.camera_poses is None) == (config.source is None):
        raise InputError(
            "Give either camera_poses=, a log of board_from_camera, or source=, the board's images; "
            "or detections=, of a drone in flight."
        )
    out = Path(config.out)
    with staged_folder(out) as folder:
        body = _body(config)
        if not body.trajectory.has_attitude:
            raise InputError(
                f"{config.poses} has no attitudes, which a board needs: give a log of full poses."
            )
        seen, notes = (
            (read_trajectory(Path(config.camera_poses)), []) if config.camera_poses else _board_poses(config)
        )
        try:
            found = calibrate(body, seen, config.up, config.fixed, config.clock_offset)
        except InputError as error:
            raise InputError(f"{config.poses} and {config.camera_poses or config.source}: {error}.") from None
        lines = [*notes, *found.describe()]
        write_yaml(folder / MOUNT, found.as_mapping())
        calibration_page(lines, found.residuals).write(folder / PAGE)
    print("\n".join(lines))
    announce([out / MOUNT, out / PAGE])
    print("Next: name calibration.yaml as camera.pose in a recording file, and run bbtrain label.")


def _board_poses(config: Calibrate) -> tuple[Trajectory, list[str]]:
    _require(config, *["camera"] * (config.fov is None), "squares", "square_size")
    board, source = _board(config), _timed_frames(config)
    seen, pixels = board_poses(source, _camera_of(config, source), board)
    return seen, [f"The board was found in {len(seen)} frames, and fits them to {pixels:.2f} px."]


def _camera_of(config: Calibrate, source: FrameSource) -> Camera:
    camera, warning = camera_for(source, camera_from(config))
    if warning:
        log.warning("%s: %s.", config.source, warning)
    return camera


def _require(config: Calibrate, *keys: str) -> None:
    if missing := [key for key in keys if getattr(config, key) in (None, [])]:
        raise InputError(f"Board images need {', '.join(f'{key}=' for key in missing)} as well.")


def _board(config: Calibrate) -> Board:
    across, down = (int(side) for side in numbers_in(config.squares, "squares", 2))
    side = 0.03 if config.square_size is None else config.square_size  # A lens does not depend on it.
    return Board((across, down), side, config.marker_size)


def _body(config: Calibrate) -> Body:
    (trajectory,) = in_one_frame([read_trajectory(Path(str(config.poses)), config.body)], config.up)
    return trusted_body(config.body or "the body", trajectory)


def _timed_frames(config: Calibrate) -> FrameSource:
    timestamps = None if config.timestamps is None else Path(config.timestamps)
    return open_timed_frames(Path(str(config.source)), config.topic, timestamps, config.fps)
