"""The estimators' depth error on real flight paths, and on a real detector's KITTI cars.

Every track starts from half and from twice its length (for cars, from 2 m and 8 m).
"""

import argparse
import csv
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from observability import observability
from scipy.ndimage import gaussian_filter1d
from simulated_tracks import read_drive

from bbtrain.evaluation.depth import nide
from bbtrain.evaluation.scenario import Scenario
from bbtrain.filters.interface import Estimator, Measurement
from bbtrain.filters.registry import build_estimator
from bbtrain.inference.replay import run_filter
from bbtrain.inference.tables import measure_rows
from bbtrain.simulation.flights import LONGEST_GAP, read_flight

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.synthetic import DRIFTING, DetectorErrors, detect, padded

TIMES = np.arange(750) / 30
RATIOS = np.array([1.0, 1.28, 0.34])
ERRORS = {
    "1 px noise": DetectorErrors(),
    "2% outliers, 2 s gaps": DetectorErrors(outliers=0.02, gap=2.0),
    "drifting errors": DRIFTING,
}
NAMES = ("fixed_size", "bearing_only", "bearing_angle", "bearing_box_paper", "bearing_box", "size_bank")
PATH_TOLERANCE = 1.0  # Metres by which a car's labelled path may stray from its polynomial.


class Trials(NamedTuple):
    """Tracks side by side, each twice over."""

    measurements: Measurement
    true_depth: torch.Tensor  # NaN where there is no detection.
    guess: torch.Tensor

    @classmethod
    def of(cls, measurements: Measurement, true_depth: np.ndarray, lengths: np.ndarray) -> "Trials":
        depth = torch.from_numpy(true_depth).where(measurements.seen, torch.nan)
        twice = Measurement(*(torch.cat([field, field], 1) for field in measurements))
        return cls(twice, depth.repeat(1, 2), torch.from_numpy(np.r_[lengths / 2, lengths * 2]))

    @torch.no_grad()
    def scores(self, estimator: Estimator, groups: np.ndarray) -> np.ndarray:
        """For each group of tracks [groups, tracks]: NIDE, and the share of frames within two sigma."""
        estimate = run_filter(estimator, self.measurements, self.guess, torch.full_like(self.guess, 0.7))
        depth, sigma, truth = estimate.depth.numpy(), estimate.depth_sigma.numpy(), self.true_depth.numpy()
        counted = np.isfinite(truth)
        errors = nide(depth, truth, counted)
        within = np.abs(depth - truth) <= 2 * sigma
        return np.array(
            [[errors[group].mean(), within.mean(where=counted & group)] for group in np.tile(groups, 2)]
        )


def watched(path: Path, length: float) -> Scenario:
    """A flight before a still camera, far enough off to stay within a 1280x720 frame."""
    trajectory = read_flight(path).trajectory
    times = TIMES[np.ptp(trajectory.times) >= TIMES]
    poses = trajectory.at(trajectory.times[0] + times, LONGEST_GAP)
    position = poses[:, :3, 3] - (poses[:, :3, 3].min(0) + poses[:, :3, 3].max(0)) / 2
    position[:, 0] += (
        np.maximum((np.abs(position[:, 1:]) / [0.57, 0.32]).max(1), 2.0) - position[:, 0]
    ).max()
    return Scenario(times, np.zeros_like(position), position, poses[:, :3, :3], length * RATIOS)


def chased(flight: Scenario) -> Scenario:
    """The camera flies the target's path, smoothed and a second late, at the same mean distance."""
    path = gaussian_filter1d(flight.position, 15, axis=0, mode="nearest")
    late = path[(np.arange(len(path)) - 30).clip(0)]
    return replace(flight, camera=gaussian_filter1d(late, 5, axis=0, mode="nearest") - late.mean(0))


def circled(length: float) -> Scenario:
    """A hover, seen from a circle of twelve lengths that takes ten seconds."""
    angle = 2 * np.pi * TIMES / 10
    camera = 12 * length * np.c_[np.cos(angle), np.sin(angle), np.full_like(angle, 0.1)]
    return Scenario(
        TIMES, camera, np.zeros_like(camera), np.tile(np.eye(3), (len(TIMES), 1, 1)), length * RATIOS
    )


def trials_of(scenarios: list[Scenario], errors: DetectorErrors, seed: int) -> Trials:
    lengths = np.array([each.sides[0] for each in scenarios])
    return Trials.of(detect(scenarios, errors, seed), padded([each.depth for each in scenarios]), lengths)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def flights(folder: Path, names: list[str], seeds: int) -> None:
    with (folder / "index.csv").open() as index:
        still = [watched(folder / row["file"], float(row["span_m"])) for row in csv.DictReader(index)]
    cameras = {
        "still": still,
        "chasing": [chased(flight) for flight in still],
        "circling a hover": [circled(length) for length in (0.13, 0.3, 0.6)],
    }
    rivals = [build_estimator(name, "multicopter") for name in names]
    print_row("camera", "detections", *names, f"{names[-1]} within 2σ")
    for camera, scenarios in cameras.items():
        for kind, errors in ERRORS.items():
            # The seeds' draws run as one batch.
            trials = trials_of(scenarios * seeds, errors, 0)
            draws = np.repeat(np.eye(seeds, dtype=bool), len(scenarios), axis=1)
            scores = [trials.scores(estimator, draws) for estimator in rivals]
            cells = (f"{score[:, 0].mean():.3f} ± {score[:, 0].std():.3f}" for score in scores)
            print_row(camera, kind, *cells, f"{scores[-1][:, 1].mean():.0%}")


def outmanoeuvres(times: np.ndarray, camera: np.ndarray, target: np.ndarray) -> bool:
    """Whether the camera's path is of higher order than the target's, be that parked or steady."""
    return any(
        observability(times, camera, target, "generic", order, PATH_TOLERANCE)
        and not observability(times, target, camera, "generic", order, PATH_TOLERANCE)
        for order in (0, 1)
    )


def kitti(folder: Path, names: list[str]) -> None:
    tracks, depths, as_paper = [], [], []
    for path in sorted((folder / "detections_monodle").glob("*.txt")):
        camera, found, poses = read_drive(folder, "detections_monodle", path.name)
        labels = read_drive(folder, "label_02", path.name)[1]
        truth = dict(zip(zip(labels.track, labels.t, strict=True), labels.position, strict=True))
        labelled = np.array([key in truth for key in zip(found.track, found.t, strict=True)])
        for track in np.unique(found.track):
            rows = np.flatnonzero((found.track == track) & labelled)
            if len(rows) >= 20:
                offset, pose = np.array([truth[track, t] for t in found.t[rows]]), poses[rows]
                tracks.append(measure_rows(found[rows], camera, pose))
                depths.append(np.linalg.norm(offset, axis=1))
                target = pose[:, :3, 3] + (pose[:, :3, :3] @ offset[..., None])[..., 0]
                as_paper.append(len(rows) > 30 and outmanoeuvres(found.t[rows], pose[:, :3, 3], target))
    fields = (padded([part.numpy() for part in field]) for field in zip(*tracks, strict=True))
    trials = Trials.of(Measurement(*map(torch.from_numpy, fields)), padded(depths), np.full(len(depths), 4.0))
    groups = np.array([np.ones(len(depths), bool), as_paper])
    scores = np.array([trials.scores(build_estimator(name, "generic"), groups) for name in names])
    print_row("tracks", *names, f"{names[-1]} within 2σ")
    for row, name in enumerate(("of 20 detections or more", "chosen as in the paper")):
        cells = (f"{score:.3f}" for score in scores[:, row, 0])
        print_row(f"{groups[row].sum()} {name}", *cells, f"{scores[-1, row, 1]:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=Path, help="TUM files, listed with their span_m in index.csv")
    parser.add_argument("--kitti", type=Path, help="the tracking folder, with results in detections_monodle")
    parser.add_argument("--estimators", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--seeds", type=int, default=3, help="draws of the detections' errors")
    options = parser.parse_args()
    if not (options.flights or options.kitti):
        parser.error("give --flights or --kitti")
    if options.kitti:
        kitti(options.kitti, options.estimators)
    if options.flights:
        flights(options.flights, options.estimators, options.seeds)


if __name__ == "__main__":
    main()
