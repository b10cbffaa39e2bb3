"""From a table of detections to a table of tracks, in time and memory linear in its rows."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from bbtrain.filters.interface import Estimator, Measurement, measure
from bbtrain.filters.sequence import run_ragged
from bbtrain.geometry.lift import Lifted, lift_pixels
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.camera_path import CameraPath
from bbtrain.runtime.io.cuboid_table import Cuboids, read_cuboids
from bbtrain.runtime.io.track_table import Tracks

TRACKS_AT_ONCE, LIFTS_AT_ONCE = 256, 4096
# Pixels. A detector that draws exact cuboids fits without a miss.
LEAST_SIGMA, LEAST_JUDGED_SIGMA = 1e-3, 0.3
MEAN_LOG_MISFIT = -0.103  # Of a chi-square of ten degrees of freedom, divided by ten.
FURTHEST_CORNER, FLATTEST = 1e6, 1e4  # Pixels, and the longest side over the shortest.
REPORTED = ("position", "velocity", "acceleration", "sides", "depth", "depth_sigma", "observable")

log = logging.getLogger(__name__)


class Guess(NamedTuple):
    """What is assumed of a class before it is seen."""

    motion: str
    size: float
    size_spread: float


def read_detections(path: Path, camera_path: CameraPath) -> tuple[Cuboids, np.ndarray]:
    """The rows that can be filtered, by track and then by time, and world_from_camera for each."""
    rows = read_cuboids(path, required=("t",))
    extent = np.ptp(rows.corners, axis=1).min(-1)
    sound = (extent > 0) & (np.abs(rows.corners) < FURTHEST_CORNER).all((1, 2))
    sound &= rows.sides.max(-1) < FLATTEST * rows.sides.min(-1)
    poses = camera_path(rows.t)
    usable = np.ones(len(rows), dtype=bool)
    for has, lack, remedy in (
        (
            rows.track >= 0,
            "no track number",
            "add a column track, or give `bbtrain detect` timestamps= or fps=",
        ),
        (sound, "no usable corners and sides", "fill in u0 to v7, length, width and height"),
        (np.isfinite(poses).all((1, 2)), "no camera pose at their time", "check poses= and clock_offset="),
    ):
        lacking = usable & ~has
        usable &= has
        if lacking.any() and not usable.any():
            raise InputError(f"The rows of {path} have {lack}: {remedy}.")
        if lacking.any():
            log.warning(
                "%d of the %d rows of %s have %s, and are left out.", lacking.sum(), len(rows), path, lack
            )
    order = np.flatnonzero(usable)[np.lexsort((rows.t[usable], rows.track[usable]))]
    return rows[order], poses[order]


def estimate_tracks(
    detections: Cuboids,
    camera: Camera,
    world_from_camera: np.ndarray,
    estimator: Callable[[str], Estimator],
    guesses: Mapping[str, Guess],
    corner_sigma: float | None = None,
) -> Tracks:
    """A row for each of `read_detections`' rows, in order of time. A track's first row gives its class."""
    count = len(detections)
    tracks = Tracks.filled(count, t=detections.t, track=detections.track, classes=detections.classes)
    if not count:
        return tracks
    _, starts, lengths = np.unique(detections.track, return_index=True, return_counts=True)
    motions, sizes, spreads = map(
        np.array, zip(*(guesses[name] for name in detections.classes[starts]), strict=True)
    )
    with (
        torch.inference_mode(),
        tqdm(total=count, desc="Estimating", unit="row", disable=None, delay=1) as progress,
    ):
        measurements = measure_rows(detections, camera, world_from_camera, corner_sigma)
        for motion in np.unique(motions):
            chosen, alike = estimator(str(motion)), np.flatnonzero(motions == motion)
            alike = alike[np.argsort(-lengths[alike], kind="stable")]
            for group in np.split(alike, range(TRACKS_AT_ONCE, len(alike), TRACKS_AT_ONCE)):
                guess = torch.from_numpy(sizes[group]), torch.from_numpy(spreads[group])
                for rows, estimate in run_ragged(chosen, measurements, starts[group], lengths[group], *guess):
                    for name in REPORTED:
                        getattr(tracks, name)[rows] = getattr(estimate, name).numpy()
                    progress.update(len(rows))
    return tracks[np.lexsort((tracks.track, tracks.t))]


def measure_rows(
    detections: Cuboids, camera: Camera, world_from_camera: np.ndarray, corner_sigma: float | None = None
) -> Measurement:
    """Lift rows sorted by track and time. Without any sigma, a track's fit so far tells its noise."""
    given = np.isfinite(detections.sigma)
    pixels = np.where(given, detections.sigma.clip(LEAST_SIGMA), corner_sigma or 1.0)
    corners, sigma, sides = map(torch.from_numpy, (detections.corners, pixels, detections.sides))
    chunks = zip(*(column.split(LIFTS_AT_ONCE) for column in (corners, sigma, sides)), strict=True)
    lifted = Lifted(*map(torch.cat, zip(*(lift_pixels(camera, *chunk) for chunk in chunks), strict=True)))

    _, starts, track = np.unique(detections.track, return_index=True, return_inverse=True)
    first = starts[track]
    if corner_sigma is None:
        variance = _judged_variance(lifted.misfit.numpy(), ~given.any((1, 2)), first)
        lifted = lifted._replace(
            covariance=lifted.covariance * variance[:, None, None], misfit=lifted.misfit / variance
        )
    dt = np.where(first == np.arange(len(first)), 0.0, np.diff(detections.t, prepend=0.0))
    seen = torch.ones(len(dt), dtype=torch.bool)
    return measure(lifted, sides, torch.from_numpy(world_from_camera), torch.from_numpy(dt), seen)


def _judged_variance(misfit: np.ndarray, judged: np.ndarray, first: np.ndarray) -> torch.Tensor:
    """The geometric mean of a track's misfits so far, which a wild one barely moves; 1 if not judged."""
    logs = np.log(np.nan_to_num(misfit).clip(LEAST_JUDGED_SIGMA**2, 1e6)) - MEAN_LOG_MISFIT
    terms = np.stack([logs * judged, judged])
    totals = terms.cumsum(1)
    total, count = totals - (totals - terms)[:, first]
    return torch.from_numpy(np.where(judged, np.exp(total / count.clip(1)), 1.0))
