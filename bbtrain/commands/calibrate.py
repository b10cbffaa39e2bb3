"""bbtrain calibrate."""

import logging
from pathlib import Path

import numpy as np
from omegaconf import DictConfig

from bbtrain.commands.closing import announce
from bbtrain.formats.calibrations import read_camera
from bbtrain.formats.pose_logs.reader import read_trajectory
from bbtrain.formats.staging import staged_folder
from bbtrain.formats.text_file import write_yaml
from bbtrain.labelling.board import Board, board_poses
from bbtrain.labelling.footage import camera_for, open_timed_frames
from bbtrain.labelling.gaps import trusted_body
from bbtrain.labelling.hand_eye import calibrate
from bbtrain.reports.calibration import calibration_page
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.yaml_file import numbers_in

log = logging.getLogger(__name__)


def run(config: DictConfig) -> None:
    if (config.camera_poses is None) == (config.source is None):
        raise InputError(
            "Give either camera_poses=, a log of board_from_camera, or source=, the board's images."
        )
    out = Path(config.out)
    given = (
        None
        if config.clock_offset in (None, "auto")
        else numbers_in(config.clock_offset, "clock_offset", 1)[0]
    )
    with staged_folder(out) as folder:
        name = None if config.body is None else str(config.body)
        body = trusted_body(name or "the body", read_trajectory(Path(config.poses), name))
        seen, notes = (
            (read_trajectory(Path(config.camera_poses)), []) if config.source is None else _sightings(config)
        )
        try:
            found = calibrate(body, seen, config.up, config.fixed, given)
        except InputError as error:
            raise InputError(f"{config.poses} and {config.camera_poses or config.source}: {error}.") from None
        lines = [*notes, *found.describe()]
        write_yaml(folder / "calibration.yaml", found.as_mapping())
        calibration_page(lines, found.residuals).write(folder / "report.html")
    print("\n".join(lines))
    announce([out / "calibration.yaml", out / "report.html"])
    print("Next: name calibration.yaml as camera.pose in a recording file, and run bbtrain label.")


def _sightings(config: DictConfig) -> tuple[Trajectory, list[str]]:
    if missing := [key for key in ("camera", "squares", "square_size") if config[key] is None]:
        raise InputError(f"Board images need {', '.join(f'{key}=' for key in missing)} as well.")
    squares = (
        config.squares.replace("x", " ") if isinstance(config.squares, str) else np.array(config.squares)
    )
    across, down = (int(side) for side in numbers_in(squares, "squares", 2))
    marker = None if config.marker_size is None else numbers_in(config.marker_size, "marker_size", 1)[0]
    board = Board((across, down), numbers_in(config.square_size, "square_size", 1)[0], marker)
    timestamps = None if config.timestamps is None else Path(config.timestamps)
    source = open_timed_frames(Path(config.source), config.topic, timestamps, config.fps)
    camera, warning = camera_for(source, read_camera(Path(config.camera)))
    if warning:
        log.warning("%s: %s.", config.source, warning)
    seen, pixels = board_poses(source, camera, board)
    return seen, [f"The board was found in {len(seen)} frames, and fits them to {pixels:.2f} px."]
