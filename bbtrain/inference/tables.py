"""From a table of detections to a table of tracks, in time and memory linear in its rows."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import torch

from bbtrain.filters.interface import Estimator, Measurement, measure
from bbtrain.formats.own_tables import read_cuboids
from bbtrain.geometry.lift import Lifted, lift_pixels
from bbtrain.geometry.trust import trusted
from bbtrain.inference.replay import run_tracks
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.io.camera_path import CameraPath
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.track_table import ESTIMATED, Tracks
from bbtrain.runtime.tracking.engine import Estimate
from bbtrain.runtime.tracking.hindsight import widened
from bbtrain.runtime.tracking.priors import Guess, Priors

LIFTS_AT_ONCE = 4096
# Pixels. Floors are needed because a detector that draws exact cuboids leaves no residual.
MIN_SIGMA, MIN_ESTIMATED_SIGMA = 1e-3, 0.3
MEAN_LOG_RESIDUAL = -0.103  # Of a chi-square of ten degrees of freedom, divided by ten.
MAX_CORNER, MAX_SIDE_RATIO = 1e6, 1e4  # Pixels, and the longest side over the shortest.
MAX_TRUST = 10.0

log = logging.getLogger(__name__)


def read_detections(path: Path, camera_path: CameraPath) -> tuple[Cuboids, np.ndarray]:
    """The rows that can be filtered, by track and then by time, and world_from_camera for each."""
    rows = read_cuboids(path, required=("t",))
    extent = np.ptp(rows.corners, axis=1).min(-1)
    valid = (extent > 0) & (np.abs(rows.corners) < MAX_CORNER).all((1, 2))
    valid &= rows.sides.max(-1) < MAX_SIDE_RATIO * rows.sides.min(-1)
    poses = camera_path(rows.t)
    usable = np.ones(len(rows), dtype=bool)
    for has, lack, remedy in (
        (
            rows.track >= 0,
            "no track number",
            "add a column track, or give `bbtrain detect` timestamps= or fps=",
        ),
        (valid, "no usable corners and sides", "fill in u0 to v7, length, width and height"),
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
    motion_of: Mapping[str, str],
    priors: Priors,
    corner_sigma: float | None = None,
    smooth: bool = False,
) -> Tracks:
    """A row for each of `read_detections`' rows, in order of time. A track's first row gives its class."""
    if not len(detections):
        return Tracks.empty()
    guesses = _guesses(detections, priors, restart=not smooth)
    starts, counts = np.array(list(guesses)), np.diff([*guesses, len(detections)])
    rows, ends = np.split(np.arange(len(detections)), starts[1:]), starts + counts - 1
    classes = detections.classes[np.searchsorted(detections.track, detections.track[starts])]
    motions = np.array([motion_of[name] for name in classes])
    size, spread = np.array([guess[:2] for guess in guesses.values()], float).T
    with torch.inference_mode():
        measurements = measure_rows(detections, camera, world_from_camera, corner_sigma)
        estimators = {motion: estimator(motion) for motion in np.unique(motions).tolist()}
        found = _filtered(estimators, motions, measurements, rows, size, spread)
        if smooth:
            last = Estimate(*(field[ends] for field in found))
            measurements.sides[starts] = torch.from_numpy(last.sides / last.sides[:, :1])
            again = _filtered(estimators, motions, measurements, rows, last.sides[:, 0], spread)
            size = np.where(last.observable, again.sides[ends, 0], last.sides[:, 0])
            found = _filtered(estimators, motions, measurements, rows, size, 0 * spread)
            sigma = widened(found.depth_sigma, found.depth, last.size_spread.repeat(counts))
            found = found._replace(depth_sigma=sigma, observable=last.observable.repeat(counts))
    fields = {name: getattr(found, name) for name in ESTIMATED}
    sources = np.repeat([guess.source for guess in guesses.values()], counts)
    fields |= {"size_from": np.where(found.observable, "motion", sources), "score": detections.score}
    tracks = Tracks.of(t=detections.t, track=detections.track, classes=detections.classes, **fields)
    return tracks[np.lexsort((tracks.track, tracks.t))]


def _guesses(detections: Cuboids, priors: Priors, restart: bool) -> dict[int, Guess]:
    """By the row where it starts. A far surer one restarts its track, or else replaces the first."""
    guesses: dict[int, Guess] = {}
    is_first = np.diff(detections.track, prepend=-1) != 0
    for row in np.flatnonzero(is_first | np.isfinite(detections.looks[:, 1])).tolist():
        if is_first[row]:
            name, start = str(detections.classes[row]), row
        guess = priors.of_object(name, detections.sides[row if restart else start], detections.looks[row])
        if is_first[row] or guess.is_far_surer_than(guesses[start]):
            start = row if restart else start
            guesses[start] = guess
    return guesses


def _filtered(
    estimators: Mapping[str, Estimator],
    motions: np.ndarray,
    measurements: Measurement,
    rows: list[np.ndarray],
    *guess: np.ndarray,
) -> Estimate:
    """An estimate for each row of `measurements`. The other arrays have an entry for each track."""
    parts = []
    for motion, estimator in estimators.items():
        group = np.flatnonzero(motions == motion)
        size, spread = (torch.from_numpy(values[group]) for values in guess)
        for done, estimate in run_tracks(estimator, measurements, [rows[k] for k in group], size, spread):
            parts.append([done, *(field.numpy() for field in estimate)])
    done, *fields = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(done)
    return Estimate(*(field[order] for field in fields))


def measure_rows(
    detections: Cuboids, camera: Camera, world_from_camera: np.ndarray, corner_sigma: float | None = None
) -> Measurement:
    """Lift rows sorted by track and time. Where no sigma is given, it is estimated from the residuals."""
    given = np.isfinite(detections.sigma)
    pixels = np.where(given, detections.sigma.clip(MIN_SIGMA), corner_sigma or 1.0)
    corners, sigma, sides = map(torch.from_numpy, (detections.corners, pixels, detections.sides))
    chunks = zip(*(column.split(LIFTS_AT_ONCE) for column in (corners, sigma, sides)), strict=True)
    lifted = Lifted(*map(torch.cat, zip(*(lift_pixels(camera, *chunk) for chunk in chunks), strict=True)))

    _, starts, track = np.unique(detections.track, return_index=True, return_inverse=True)
    first = starts[track]
    if corner_sigma is None:
        variance = _estimated_variance(lifted.misfit.numpy(), ~given.any((1, 2)), first)
        lifted = lifted._replace(
            covariance=lifted.covariance * variance[:, None, None], misfit=lifted.misfit / variance
        )
    if np.isfinite(detections.trust).any():
        trust = np.nan_to_num(detections.trust).clip(-MAX_TRUST, MAX_TRUST)
        lifted = trusted(lifted, torch.from_numpy(world_from_camera[:, 2, :3]), torch.from_numpy(trust))
    dt = np.where(first == np.arange(len(first)), 0.0, np.diff(detections.t, prepend=0.0))
    seen = torch.ones(len(dt), dtype=torch.bool)
    return measure(lifted, sides, torch.from_numpy(world_from_camera), torch.from_numpy(dt), seen)


def _estimated_variance(residual: np.ndarray, unknown: np.ndarray, first: np.ndarray) -> torch.Tensor:
    """The geometric mean of the track's residuals so far, which resists outliers. 1 where sigma is given."""
    logs = np.log(np.nan_to_num(residual).clip(MIN_ESTIMATED_SIGMA**2, 1e6)) - MEAN_LOG_RESIDUAL
    terms = np.stack([logs * unknown, unknown])
    totals = terms.cumsum(1)
    total, count = totals - (totals - terms)[:, first]
    return torch.from_numpy(np.where(unknown, np.exp(total / count.clip(1)), 1.0))
