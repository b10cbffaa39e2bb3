"""bbtrain calibrate."""

import logging
from pathlib import Path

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
from bbtrain.settings.verbs import Calibrate

log = logging.getLogger(__name__)


def run(config: Calibrate) -> None:
    if (config.camera_poses is None) == (config.source is None):
        raise InputError(
            "Give either camera_poses=, a log of board_from_camera, or source=, the board's images."
        )
    out = Path(config.out)
    with staged_folder(out) as folder:
        body = trusted_body(config.body or "the body", read_trajectory(Path(config.poses), config.body))
        seen, notes = (
            (read_trajectory(Path(config.camera_poses)), []) if config.camera_poses else _board_poses(config)
        )
        try:
            found = calibrate(body, seen, config.up, config.fixed, config.clock_offset)
        except InputError as error:
            raise InputError(f"{config.poses} and {config.camera_poses or config.source}: {error}.") from None
        lines = [*notes, *found.describe()]
        write_yaml(folder / "calibration.yaml", found.as_mapping())
        calibration_page(lines, found.residuals).write(folder / "report.html")
    print("\n".join(lines))
    announce([out / "calibration.yaml", out / "report.html"])
    print("Next: name calibration.yaml as camera.pose in a recording file, and run bbtrain label.")


def _board_poses(config: Calibrate) -> tuple[Trajectory, list[str]]:
    if not (config.source and config.camera and config.squares and config.square_size is not None):
        missing = [key for key in ("camera", "squares", "square_size") if getattr(config, key) in (None, [])]
        raise InputError(f"Board images need {', '.join(f'{key}=' for key in missing)} as well.")
    across, down = (int(side) for side in numbers_in(config.squares, "squares", 2))
    board = Board((across, down), config.square_size, config.marker_size)
    timestamps = None if config.timestamps is None else Path(config.timestamps)
    source = open_timed_frames(Path(config.source), config.topic, timestamps, config.fps)
    camera, warning = camera_for(source, read_camera(Path(config.camera)))
    if warning:
        log.warning("%s: %s.", config.source, warning)
    seen, pixels = board_poses(source, camera, board)
    return seen, [f"The board was found in {len(seen)} frames, and fits them to {pixels:.2f} px."]
