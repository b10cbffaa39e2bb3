"""Which rows of a table of tracks follow which body of a log."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bbtrain.evaluation.track_errors import Comparison, States
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.track_table import Tracks

# A track of the wrong size is far from its object but on the same line of sight, so pairs go by the angle.
WIDEST_ANGLE = np.radians(5.0)
_DEPTH_TOLERANCE = 0.01

log = logging.getLogger(__name__)


class Truth(NamedTuple):
    path: Trajectory  # z up, on the tracks' clock.
    length: float


class Paired(NamedTuple):
    tracks: list[int]
    comparison: Comparison


def camera_positions(tracks: Tracks, given: np.ndarray) -> np.ndarray:
    """The given ones [n, 3] if they fit the table's depths, else a still camera's that does, else NaN."""
    known = np.isfinite(tracks.depth + tracks.position.sum(axis=1))
    points, depth = tracks.position[known], tracks.depth[known]
    if known.any():
        # |p - c|² = depth² is linear in c and |c|².
        rows, middle = np.c_[2 * (points - points[0]), -np.ones(len(points))], points[0]
        still = (
            middle + np.linalg.lstsq(rows, ((points - middle) ** 2).sum(axis=1) - depth**2, rcond=None)[0][:3]
        )
        for camera in (given, np.broadcast_to(still, given.shape)):
            misfit = abs(np.linalg.norm(points - camera[known], axis=1) / depth - 1)
            if np.mean(misfit < _DEPTH_TOLERANCE) > 0.5:
                return camera
    log.warning(
        "Depth is not scored, since the camera's place is unknown: give poses= and mount= as for track."
    )
    return np.full_like(given, np.nan)


def pair_tracks(tracks: Tracks, cameras: np.ndarray, truths: Mapping[str, Truth]) -> dict[str, Paired]:
    """Each track goes to its nearest body. Where a body has two at once, the nearer one counts."""
    angles = {name: _angles(tracks, cameras, truth.path) for name, truth in truths.items()}
    nearest = []
    for rows in tracks.rows_by_track():
        logged = {name: rows[np.isfinite(each[rows])] for name, each in angles.items()}
        options = [
            (float(np.median(angles[name][own])), name, own) for name, own in logged.items() if len(own)
        ]
        nearest += sorted(options, key=lambda option: option[0])[:1]
    if not nearest:
        start, end = next(iter(truths.values())).path.times[[0, -1]]
        raise InputError(
            f"the tracks run from {tracks.t.min():.2f} to {tracks.t.max():.2f} s, and the truth from "
            f"{start:.2f} to {end:.2f} s on their clock: give clock_offset=, or calibrate's mount="
        )
    nearest.sort(key=lambda option: option[0])
    if nearest[0][0] > WIDEST_ANGLE:
        log.warning(
            "Even the nearest track is %.0f degrees from the truth: check mount=, up= and clock_offset=.",
            np.degrees(nearest[0][0]),
        )
    paired = {}
    for name, truth in truths.items():
        own = [
            rows
            for angle, body, rows in nearest
            if body == name and angle <= max(WIDEST_ANGLE, nearest[0][0])
        ]
        if own:
            rows = np.concatenate(own)
            rows = rows[np.unique(tracks.t[rows], return_index=True)[1]]
            paired[name] = Paired(
                np.unique(tracks.track[rows]).tolist(), _compared(tracks[rows], cameras[rows], truth)
            )
    return paired


def _angles(tracks: Tracks, cameras: np.ndarray, truth: Trajectory) -> np.ndarray:
    """Without a camera, the distance over the depth stands in, scaled so that twice the depth still pairs."""
    true = truth.at(tracks.t)[:, :3, 3]
    found, wanted = tracks.position - cameras, true - cameras
    angles = np.arctan2(np.linalg.norm(np.cross(found, wanted), axis=1), (found * wanted).sum(axis=1))
    depth = np.where(tracks.depth > 0, tracks.depth, np.linalg.norm(true, axis=1).clip(1))
    return np.where(
        np.isnan(angles), WIDEST_ANGLE * np.linalg.norm(tracks.position - true, axis=1) / depth, angles
    )


def _compared(tracks: Tracks, cameras: np.ndarray, truth: Truth) -> Comparison:
    depth = np.linalg.norm(truth.path.at(tracks.t)[:, :3, 3] - cameras, axis=1)
    estimate = States(tracks.depth, tracks.position, tracks.velocity, tracks.sides[:, 0])
    return Comparison(
        tracks.t, States.along(truth.path, tracks.t, depth, truth.length), estimate, tracks.depth_sigma
    )
