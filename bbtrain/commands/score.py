"""`bbtrain score`."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from bbtrain.commands.camera_keys import logs_and_path
from bbtrain.commands.closing import announce
from bbtrain.evaluation.pairing import Truth, camera_positions, pair_tracks
from bbtrain.evaluation.score_page import score_page
from bbtrain.evaluation.track_errors import track_figures
from bbtrain.formats.calibrations import read_mount
from bbtrain.formats.flight_logs.geodetic import FlightLog
from bbtrain.formats.flight_logs.reader import flight_log_reader
from bbtrain.formats.own_tables import read_cuboids, read_tracks
from bbtrain.formats.pose_logs.reader import choose_body, read_format_and_bodies
from bbtrain.formats.staging import staged_folder
from bbtrain.formats.table import open_table
from bbtrain.formats.text_file import is_text
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import to_z_up, transform
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.camera_path import CameraPath
from bbtrain.settings.verbs import Score

VERSION = 1
METRICS, PAGE = "metrics.json", "report.html"
_HEADLINES = {
    "nide": "depth {:.1%} (NIDE)",
    "position_rmse_m": "position {:.3f} m (RMS)",
    "velocity_rmse_m_s": "velocity {:.3f} m/s (RMS)",
    "size_error": "size {:.1%}",
}


def run(config: Score) -> None:
    tracks, out = read_tracks(Path(config.tracks)), Path(config.out)
    tracks = tracks[np.isfinite(tracks.t + tracks.position.sum(axis=1))]
    if not len(tracks):
        raise InputError(f"{config.tracks} has no row with t, x, y and z: there is nothing to score.")
    if config.poses is None and config.body is not None:
        config = replace(config, body=None, truth_body=config.truth_body or config.body)
    truths, path = _labels(config) if _holds_cuboids(Path(config.truth)) else _logged(config)
    try:
        paired = pair_tracks(tracks, camera_positions(tracks, path(tracks.t)[:, :3, 3]), truths)
    except InputError as error:
        raise InputError(f"{config.tracks} and {config.truth}: {error}.") from None
    bodies = {
        name: track_figures([each.comparison]) | {"tracks": each.tracks} for name, each in paired.items()
    }
    figures = track_figures([each.comparison for each in paired.values()])
    counts = {"rows": len(tracks), "paired_rows": sum(len(each.comparison.times) for each in paired.values())}
    used = {track for each in paired.values() for track in each.tracks}
    counts |= {"paired_tracks": len(used), "unpaired_tracks": len(np.unique(tracks.track)) - len(used)}
    errors = [text.format(figures[key]) for key, text in _HEADLINES.items() if figures[key] is not None]
    lines = [
        "Paired {paired_rows} of {rows} rows. Tracks: {paired_tracks} paired, {unpaired_tracks} not.".format(
            **counts
        ),
        f"Errors: {', '.join(errors)}.",
    ]
    if figures["within_two_sigma"] is not None:
        lines.append(
            f"The true depth is within two depth_sigma in {figures['within_two_sigma']:.0%} of those rows."
        )
    metrics = {"version": VERSION, "tracks": config.tracks, "truth": config.truth, **counts, **figures}
    with staged_folder(out) as folder:
        (folder / METRICS).write_text(
            json.dumps(metrics | {"bodies": bodies}, indent=2) + "\n", encoding="utf-8"
        )
        score_page(lines, bodies, paired).write(folder / PAGE)
    print("\n".join(lines))
    announce([out / METRICS, out / PAGE])


def _holds_cuboids(path: Path) -> bool:
    is_table = path.is_file() and is_text(path) and not flight_log_reader(path)
    return is_table and open_table(path).find(lambda cells: "u0" in cells) is not None


def _logged(config: Score) -> tuple[dict[str, Truth], CameraPath]:
    """The bodies of a log, less the camera's own."""
    bodies = read_format_and_bodies(Path(config.truth), config.truth_body)[1]
    if config.truth_body or any(isinstance(each, FlightLog) for each in bodies.values()):
        bodies = {config.truth_body or "body": choose_body(bodies, config.truth_body, config.truth)}
    elif config.poses and len(bodies) > 1 and Path(config.poses).samefile(config.truth):
        carrier = choose_body(bodies, config.body, config.poses)
        bodies = {name: each for name, each in bodies.items() if each is not carrier}
    logs, path = logs_and_path(config, *bodies.values())
    calibrated = read_mount(Path(config.mount)).clock_offset if config.mount else None
    offset = next(
        each for each in (config.truth_offset, config.clock_offset, calibrated, 0.0) if each is not None
    )
    truths = {
        name: Truth(
            Trajectory.from_poses(log.times - offset, to_z_up(log.poses, config.up)), config.size or np.nan
        )
        for name, log in zip(bodies, logs, strict=True)
    }
    return truths, path


def _labels(config: Score) -> tuple[dict[str, Truth], CameraPath]:
    """The tracks of a table of labels, which are in the camera's frame and on its clock."""
    labels, path = read_cuboids(Path(config.truth), required=("t", "track")), logs_and_path(config)[1]
    positions, truths = transform(path(labels.t), labels.position[:, None])[:, 0], {}
    for track in np.unique(labels.track):
        rows = labels.track == track
        trajectory = Trajectory.from_positions(labels.t[rows] - (config.truth_offset or 0), positions[rows])
        if len(trajectory) and config.truth_body in (None, str(track)):
            truths[str(track)] = Truth(trajectory, config.size or float(labels.sides[rows][0, 0]))
    if not truths:
        raise InputError(
            f"{config.truth} has no such track with positions: check truth_body=, or give a log."
        )
    return truths, path
