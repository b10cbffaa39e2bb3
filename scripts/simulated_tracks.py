"""Tracks of drones and cars under mixed troubles, on which the estimator's defaults are fitted."""

import csv
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from bbtrain.datasets.importers.kitti import FPS, Calibration, cuboids_of, read_objects, world_from_imu
from bbtrain.evaluation.scenario import Scenario
from bbtrain.filters.interface import Measurement
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import invert
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.simulation.disturbances import in_wind, taking_off
from bbtrain.simulation.flights import Flight, read_flight
from bbtrain.simulation.motion import Motion, Wave, driving_motion, flight_motion, from_angles, log_uniform

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.synthetic import CAMERA, DetectorErrors, detect, padded

DRONE_FRAMES, CAR_FRAMES = 360, 120
PATHS = {"real path": 0.66, "smooth path": 0.14, "hover": 0.04, "cruise": 0.03, "motionless": 0.13}
STRAINS = {"wind": 0.3, "lasting": 0.15, "swell": 0.25, "few frames": 0.1, "uneven": 0.1, "shaken": 0.1}
RACING = 0.15  # The share of made-up fast flights, since the fast real ones have poor attitudes.
CAMERAS = {"still": 0.68, "swaying": 0.18, "chasing": 0.07, "circling": 0.07}


class Drawn(NamedTuple):
    scenario: Scenario
    errors: DetectorErrors
    motionless: bool = False  # Neither object nor camera moves, so the right answer is the guess.


class Tracks(NamedTuple):
    measurements: Measurement  # [time, track]
    true_depth: torch.Tensor  # NaN where there is no detection, or where only the length is known.
    length: torch.Tensor
    guess: torch.Tensor
    motionless: torch.Tensor

    @classmethod
    def of(cls, drawn: Sequence[Drawn], rng: np.random.Generator) -> "Tracks":
        progress = tqdm(drawn, "Simulating", leave=False, disable=None)
        tracks = [detect([scenario], errors, rng.integers(2**32)) for scenario, errors, _ in progress]
        fields = (padded([part[:, 0].numpy() for part in field]) for field in zip(*tracks, strict=True))
        measurements = Measurement(*map(torch.from_numpy, fields))
        depth = torch.from_numpy(padded([each.scenario.depth for each in drawn]))
        length = torch.tensor([each.scenario.sides[0] for each in drawn])
        motionless = torch.tensor([each.motionless for each in drawn])
        return cls(
            measurements, depth.where(measurements.seen, torch.nan), length, guesses(length, rng), motionless
        )

    def tensors(self) -> tuple[torch.Tensor, ...]:
        return *self.measurements, *self[1:]

    @classmethod
    def from_tensors(cls, tensors: Sequence[torch.Tensor]) -> "Tracks":
        return cls(Measurement(*tensors[:-4]), *tensors[-4:])

    @classmethod
    def joined(cls, parts: Sequence["Tracks"]) -> "Tracks":
        """A short track repeats its last frame, unseen."""
        time = torch.arange(max(len(part.true_depth) for part in parts))

        def lengthened(part: Tracks) -> tuple[torch.Tensor, ...]:
            rows, real = time.clamp(max=len(part.true_depth) - 1), time[:, None] < len(part.true_depth)
            own = Measurement(*(field[rows] for field in part.measurements))
            own = own._replace(seen=own.seen & real, dt=own.dt * real)
            return *own, part.true_depth[rows].where(real, torch.nan), *part[2:]

        fields = zip(*map(lengthened, parts), strict=True)
        return cls.from_tensors([torch.cat(each, min(each[0].dim() - 1, 1)) for each in fields])

    def some(self, chosen: np.ndarray) -> "Tracks":
        return self.from_tensors(
            [each[:, chosen] if each.dim() > 1 else each[chosen] for each in self.tensors()]
        )


def guesses(length: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    """From the prior that the filter is told, so that an honest one scores best."""
    return length * torch.from_numpy(rng.normal(0, 0.7, len(length)).clip(-1.5, 1.5)).exp()


def read_flights(folder: Path) -> list[tuple[Flight, float]]:
    """Each flight of index.csv, with its drone's span."""
    with (folder / "index.csv").open() as index:
        return [(read_flight(folder / row["file"]), float(row["span_m"])) for row in csv.DictReader(index)]


def random_drone(rng: np.random.Generator, flights: list[tuple[Flight, float]]) -> Drawn:
    path = str(rng.choice(list(PATHS), p=list(PATHS.values())))
    fps = rng.choice([30, 15, 10, 5], p=[0.6, 0.2, 0.1, 0.1])
    flight, length = flights[rng.integers(len(flights))]
    seconds = min(DRONE_FRAMES / fps, 25, flight.seconds)
    motion = flight.replay(rng, np.zeros(3), seconds) if path == "real path" else _made_path(rng, path)
    length *= log_uniform(rng, 0.7, 1.5)
    if rng.random() < 0.12 and path != "motionless":
        motion = taking_off(rng, motion, rng.uniform(0.3, 1.5), seconds)
    if rng.random() < 0.4:
        motion = in_wind(rng, motion, rng.uniform(1, 7), seconds)
    times = np.arange(int(seconds * fps)) / fps
    poses = motion(times)
    if rng.random() < 0.08:  # A size that is learned from these first seconds must be unlearned.
        tilt = np.cross([0, 0, 1.0], poses[:, :3, 2]) * (times[:, None] < rng.uniform(1.5, 4))
        poses[:, :3, :3] = Rotation.from_rotvec(rng.uniform(-0.6, 1) * tilt).as_matrix() @ poses[:, :3, :3]
    position = poses[:, :3, 3] - poses[:, :3, 3].mean(0)
    distance = max(
        1.2 * np.linalg.norm(position, axis=1).max() + 6 * length, length * log_uniform(rng, 6, 35)
    )
    kinds = {"still": 1.0} if path == "motionless" else CAMERAS
    kind = str(rng.choice(list(kinds), p=list(kinds.values())))
    camera = _camera_path(rng, kind, times, position, distance)
    # The logged vertical is never quite true, nor does a cuboid stand square to the thrust.
    askew, mounted = (Rotation.from_rotvec(rng.standard_t(4, 3) * 0.008).as_matrix() for _ in range(2))
    sides = length * np.array([1, rng.uniform(0.9, 1.3), rng.uniform(0.2, 0.45)])
    scenario = Scenario(
        times, camera @ askew.T, position @ askew.T, askew @ poses[:, :3, :3] @ mounted, sides
    )
    errors = _drone_errors(rng, 1.6 * length * CAMERA.fx / distance, kind != "still")
    return Drawn(scenario, errors, path == "motionless")


def plain_drone(rng: np.random.Generator, flights: list[tuple[Flight, float]], trouble: str = "") -> Drawn:
    """A real flight before a still camera, with white noise on the corners and at most one trouble."""
    (flight, length), fps = flights[rng.integers(len(flights))], 5 if trouble == "few frames" else 30
    seconds, level = min(DRONE_FRAMES / fps, 25, flight.seconds), rng.uniform(0.7, 1.3)
    times, motion = np.arange(int(seconds * fps)) / fps, flight.replay(rng, np.zeros(3), seconds)
    if rng.random() < RACING:
        reach, acceleration = rng.uniform(1.5, 6), rng.uniform(5, 18)
        wave = Wave.random(rng, reach * np.array([1, 1, 0.2]), (acceleration / reach) ** 0.5)
        motion, length = flight_motion(rng, np.zeros(3), wave), rng.uniform(0.2, 0.4)
    poses = (in_wind(rng, motion, 5 * level, seconds) if trouble == "wind" else motion)(times)
    errors = {
        "lasting": DetectorErrors(
            depth_drift=0.04 * level, turn_drift=0.05 * level, drift_time=0.5, roughness=1
        ),
        "swell": DetectorErrors(swell=0.4 * level),
        "uneven": DetectorErrors(time_jitter=0.015 * level),
        "shaken": DetectorErrors(pose_jitter=0.003 * level),
    }.get(trouble, DetectorErrors())
    position = poses[:, :3, 3] - poses[:, :3, 3].mean(0)
    distance = max(
        1.5 * np.linalg.norm(position, axis=1).max() + 6 * length, length * log_uniform(rng, 8, 30)
    )
    camera, sides = _camera_path(rng, "still", times, position, distance), length * np.array([1, 1.2, 0.3])
    return Drawn(Scenario(times, camera, position, poses[:, :3, :3], sides), errors)


def strained_drone(rng: np.random.Generator, flights: list[tuple[Flight, float]]) -> Drawn:
    """One strong trouble. In a random mix, the tracks on which it alone matters are too few."""
    return plain_drone(rng, flights, str(rng.choice(list(STRAINS), p=list(STRAINS.values()))))


def _made_path(rng: np.random.Generator, path: str) -> Motion:
    reach = log_uniform(rng, 0.1, 4) if path == "smooth path" else log_uniform(rng, 0.001, 0.03)
    reach = 1e-6 if path == "motionless" else reach
    wave = Wave.random(
        rng, reach * rng.uniform(0.1, 1, 3) * [1, 1, 0.5], min(log_uniform(rng, 0.6, 2.5), (8 / reach) ** 0.5)
    )
    if path == "cruise":
        wave += Wave.straight(np.array([*rng.normal(0, 1, 2), 0]))
    return flight_motion(rng, np.zeros(3), wave)


def _camera_path(
    rng: np.random.Generator, kind: str, times: np.ndarray, target: np.ndarray, distance: float
) -> np.ndarray:
    bearing = rng.uniform(0, 2 * np.pi) + times * (
        rng.uniform(0.2, 1) * min(1, 4 / distance) if kind == "circling" else 0
    )
    camera = distance * from_angles(bearing, np.clip(rng.normal(-0.05, 0.25), -0.8, 0.8))[:, :, 0]
    if kind == "swaying":
        camera += Wave.random(rng, log_uniform(rng, 0.02, 0.8) * np.array([1, 1, 0.3]), rng.uniform(0.8, 2))(
            times
        )
    if kind == "chasing":
        smooth = gaussian_filter1d(target, 0.5 / times[1], axis=0, mode="nearest")
        late = np.column_stack([np.interp(times - 1, times, axis) for axis in smooth.T])
        camera += gaussian_filter1d(late, 0.2 / times[1], axis=0, mode="nearest")
    return camera


def _drone_errors(rng: np.random.Generator, pixels: float, moving: bool) -> DetectorErrors:
    """`pixels` is the drone's apparent size."""
    kind = str(rng.choice(["white errors", "lasting errors", "network"], p=[0.55, 0.25, 0.2]))
    errors, level = DetectorErrors(pixels=log_uniform(rng, 0.5, 1.5)), log_uniform(rng, 0.6, 1.8)
    if kind != "white errors":
        depth, centre, turn, side = (
            level * np.array([0.035, 0.012, 0.04, 0.03]) * np.exp(rng.normal(0, 0.3, 4))
        )
        errors = replace(
            errors,
            depth_drift=depth,
            centre_drift=centre,
            turn_drift=turn,
            side_drift=side * (rng.random() < 0.65),  # Some detectors are given the proportions.
            drift_time=log_uniform(rng, 0.25, 1.5),
            roughness=rng.random(),
        )
    if kind == "network":  # It draws neat cuboids, which are wrong as a whole.
        stated = 0.035 * level * pixels * log_uniform(rng, 0.7, 1.4)
        errors = replace(
            errors,
            pixels=rng.uniform(0.1, 0.3) * stated,
            stated=stated,
            flicker=rng.uniform(0.3, 0.8),
            pitch=log_uniform(rng, 1, 4),
            shrink=rng.uniform(0, 0.4),
            flips=max(0, rng.uniform(-0.3, 0.3)),
        )
    if rng.random() < (0.5 if moving else 0.06):
        errors = replace(errors, pose_jitter=log_uniform(rng, 5e-4, 6e-3))
    if moving and rng.random() < 0.4:
        errors = replace(errors, pose_drift=log_uniform(rng, 3e-4, 4e-3))
    if rng.random() < 0.25:
        fault = [{"outliers": 0.02}, {"gap": 2.0}, {"bursts": 0.3}][rng.integers(3)]
        errors = replace(errors, **fault)
    if rng.random() < 0.12:
        errors = replace(errors, swell=rng.uniform(0.15, 0.5))
    if rng.random() < 0.15:
        errors = replace(errors, time_jitter=rng.uniform(0.003, 0.015))
    return replace(errors, zoom=rng.normal(1, 0.02))


def read_drive(root: Path, folder: str, name: str) -> tuple[Camera, Cuboids, np.ndarray]:
    """A drive's labels or results, without images: the camera, the rows, and world_from_camera of each."""
    calibration, objects = Calibration(root / "calib" / name), read_objects(root / folder / name, True)
    cuboids, usable = cuboids_of(calibration, objects)
    cuboids.t[:] = objects.frames / FPS
    poses = world_from_imu(root / "oxts" / name) @ invert(calibration.camera_from_imu())
    return calibration.camera, cuboids[usable], poses[objects.frames[usable].astype(int)]


def read_cars(root: Path, drives: Sequence[str]) -> list[Scenario]:
    """The labelled tracks of KITTI's cars and vans that last two seconds and skip no frame."""
    cars = []
    for drive in drives:
        _, labels, poses = read_drive(root, "label_02", f"{drive}.txt")
        for track in np.unique(labels.track[np.isin(labels.classes, ["Car", "Van"])]):
            rows = (labels.track == track) & (labels.position[:, 2] > 4)
            own, turn, camera = labels[rows], poses[rows, :3, :3], poses[rows, :3, 3]
            if len(own) >= 20 and np.diff(own.t).max() < 1.5 / FPS:
                position = camera + (turn @ own.position[..., None])[..., 0]
                rotation = turn @ Rotation.from_quat(own.quaternion).as_matrix()
                cars.append(Scenario(own.t, camera, position, rotation, own.sides[0]))
    return cars


def random_car(rng: np.random.Generator, cars: list[Scenario]) -> Drawn:
    kind = str(rng.choice(["real traffic", "made traffic", "parked", "circled"], p=[0.6, 0.18, 0.14, 0.08]))
    if kind == "real traffic":
        car = cars[rng.integers(len(cars))]
        start = rng.integers(max(len(car.times) - CAR_FRAMES, 0) + 1)
        cut = (
            part[start : start + CAR_FRAMES] for part in (car.times, car.camera, car.position, car.rotation)
        )
        scenario = Scenario(*cut, car.sides)
    else:
        scenario = _made_traffic(rng, kind)
    level, pixels = (
        log_uniform(rng, 0.35, 1.4),
        1.2 * scenario.sides[0] * CAMERA.fx / np.median(scenario.depth),
    )
    depth, centre, turn, side = level * np.array([0.05, 0.015, 0.03, 0.05]) * np.exp(rng.normal(0, 0.3, 4))
    errors = DetectorErrors(
        0.05,
        depth,
        centre,
        turn,
        side,
        log_uniform(rng, 0.4, 3),
        missed=rng.uniform(0, 0.5) if rng.random() < 0.5 else 0.05,
        outliers=0.01 * (rng.random() < 0.2),
        roughness=rng.random(),
        flicker=rng.uniform(0.3, 0.9),
        stated=0.3 if rng.random() < 0.6 else 0.02 * level * pixels,
    )
    if rng.random() < 0.12:
        errors = DetectorErrors(log_uniform(rng, 0.5, 2))
    return Drawn(scenario, errors)


def _made_traffic(rng: np.random.Generator, kind: str) -> Scenario:
    fps = rng.choice([10, 30])
    times = np.arange(rng.integers(3 * fps, CAR_FRAMES + 1)) / fps
    sides, speed = np.array([4.2, 1.7, 1.5]) * np.exp(rng.normal(0, 0.1, 3)), rng.uniform(1, 20)
    if kind == "circled":
        bearing = rng.uniform(0, 2 * np.pi) + rng.uniform(0.05, 0.6) * times
        camera, poses = (
            rng.uniform(8, 25) * from_angles(bearing, 0.3)[:, :, 0],
            np.tile(np.eye(4), (len(times), 1, 1)),
        )
        return Scenario(times, camera, poses[:, :3, 3], poses[:, :3, :3], sides)
    speed = min(speed, 50 / times[-1]) * (rng.random() > 0.1)
    camera = driving_motion(rng, np.array([0, 0, 1.0]), 0, speed, rng.random(), times[-1])(times)[:, :3, 3]
    heading = rng.choice([0, np.pi, np.pi / 2], p=[0.65, 0.25, 0.1])
    own = 0 if kind == "parked" else max(speed, 3) * rng.uniform(0.7, 1.3)
    poses = driving_motion(rng, np.zeros(3), heading, own, rng.random() * (own > 0), times[-1])(times)
    position = poses[:, :3, 3] + [0, rng.normal(0, 5), 0]
    position[:, 0] += rng.uniform(7, 25) - (position - camera)[:, 0].min()
    return Scenario(times, camera, position, poses[:, :3, :3], sides)
