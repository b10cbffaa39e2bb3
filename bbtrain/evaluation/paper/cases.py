"""The experiments. Where the paper gives no numbers for a path, it is ours, and the note says so."""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from bbtrain.evaluation.scenario import Scenario, multicopter_attitude
from bbtrain.filters.metric import PAPER_RATE

CAR, MAVIC, AIRSIM_DRONE = (0.28, 0.24, 0.14), (0.25, 0.32, 0.085), (0.92, 0.92, 0.55)
NUMERICAL_DRONE = (0.7, 0.7, 0.7)
OUR_PATH = "The paper gives no numbers for the paths, so these are ours."

# The paper's Table 2, by estimator.
PUBLISHED_CARS = {"bearing_only": 0.171, "bearing_angle": 0.199, "bearing_box_paper": 0.135}
PUBLISHED_DRONES = {"bearing_only": 0.909, "bearing_angle": 0.965, "bearing_box_paper": 0.152}


@dataclass(frozen=True)
class Case:
    title: str
    paper_says: str
    note: str
    scenario: Scenario
    motion: str
    settings: dict[str, float]  # Of the paper's filters. The simulated noise is the same as they assume.
    guess: float = 1.5  # Times the true length.
    # The paper's initial position (0), velocity (1) and acceleration (2).
    start: dict[int, tuple[float, float, float]] = field(default_factory=dict)
    published: dict[str, float] = field(default_factory=dict)


def paper_cases() -> list[Case]:
    return [*_numerical_cases(), _airsim_case(), *_car_cases(), *_indoor_cases()]


def _numerical_cases() -> list[Case]:
    t = np.arange(400) * 0.05
    settings = _settings(t, 0.1, 0.01, 0.1, position=1e-8, velocity=1e-6, acceleration=0.05, size=1e-8)
    lap = 2 * np.pi * t / 10
    circle, line = _path(t, 10 + 5 * np.cos(lap), 5 * np.sin(lap), 0), _path(t, 10 + t, 0.5 * t, 0)
    spiral = _path(t, 3 * np.cos(2 * t), 3 * np.sin(2 * t), 0.2 * t)
    zigzag = _path(t, t, 0.5 * t + 2 * np.abs((t + 3) % 4 - 2) - 2, 1)
    closing = 4 + 6 * np.exp(-((t / 3) ** 2))
    guided = line - closing[:, None] * _path(t, np.cos(closing / 6 - 2 / 3), np.sin(closing / 6 - 2 / 3), 0)
    borrowed = f"{OUR_PATH} The settings are those of case 4."
    rows = [
        (
            "Case 1: camera on a spiral",
            "Bearing-box and bearing-only both do well.",
            borrowed,
            spiral,
            circle,
        ),
        ("Case 2: camera on a zigzag", "Bearing-only converges more slowly.", borrowed, zigzag, line),
        (
            "Case 3: camera on a guidance path",
            "Bearing-only drifts off once the gap is steady.",
            borrowed,
            guided,
            line,
        ),
        (
            "Case 4: still camera",
            "Bearing-box converges, and bearing-only does not.",
            "Path, noise and start follow the authors' code. The circle's nearest point is 5 m away.",
            _path(t, 0, 0, 0),
            circle,
        ),
    ]
    start = dict.fromkeys((1, 2), (1.0, 0.0, 0.0))
    return [
        Case(
            title,
            says,
            note,
            _drone(t, camera, target, NUMERICAL_DRONE),
            "multicopter",
            settings,
            start=start,
        )
        for title, says, note, camera, target in rows
    ]


def _airsim_case() -> Case:
    t = np.arange(1500) / 50
    return Case(
        "AirSim: still camera",
        "Bearing-box finds size and motion; the others fall onto the camera.",
        "A circle of 4 m at 4 m/s and 50 Hz, as in the paper. Distance, duration and guess are ours.",
        _drone(t, _path(t, 0, 0, 0), _path(t, 10 + 4 * np.cos(t), 4 * np.sin(t), 1), AIRSIM_DRONE),
        "multicopter",
        _settings(t, 0.2, 0.02, 2.0, velocity=1e-8, acceleration=1e-3, size=1e-8),
    )


def _car_cases() -> list[Case]:
    t = np.arange(900) / 60
    target, level = _path(t, 1.5 + 0.3 * t, 1.5, 0), np.tile(np.eye(3), (len(t), 1, 1))
    rows = [
        ("Car: camera zigzags", "All three work.", _path(t, 0.3 * t, 1.5 + 0.5 * np.sin(1.5 * t), 0.3)),
        (
            "Car: camera drives straight",
            "Bearing-only suffers.",
            _path(t, 0.3 * t + 0.4 * np.sin(1.5 * t), 1.5, 0.3),
        ),
    ]
    note = f"{OUR_PATH} The published figure is over both real runs."
    settings = _settings(t, 0.2, 0.01, 10.0, velocity=1e-6, size=1e-8)
    return [
        Case(
            title, says, note, Scenario(t, camera, target, level, np.array(CAR)), "generic", settings,
            start={0: (1.0, 2.0, 0.0)}, published=PUBLISHED_CARS,
        )
        for title, says, camera in rows
    ]  # fmt: skip


def _indoor_cases() -> list[Case]:
    t = np.arange(1800) / 60
    stops = np.random.default_rng(0).uniform([2.5, -1.5, 0], [5.5, 1.5, 0.6], (13, 3))
    rows = [
        ("Indoors: circles", _path(t, 4 + 1.5 * np.cos(t), 1.5 * np.sin(t), 0.3 + 0.2 * np.sin(0.4 * t))),
        ("Indoors: straight lines", CubicHermiteSpline(2.5 * np.arange(13), stops, 0 * stops)(t)),
    ]
    says = "Bearing-box finds size and motion; the others fall onto the camera."
    note = f"{OUR_PATH} The length starts at 1 m, as there. The published figure is over both real flights."
    settings = _settings(t, 0.3, 0.03, 10.0, velocity=1e-6, acceleration=5e-4, size=1e-8)
    return [
        Case(
            title, says, note, _drone(t, _path(t, 0, 0, 0), target, MAVIC), "multicopter", settings,
            guess=1 / MAVIC[0], published=PUBLISHED_DRONES,
        )
        for title, target in rows
    ]  # fmt: skip


def _settings(
    times: np.ndarray, position_sigma: float, thrust_sigma: float, start_variance: float, **per_step: float
) -> dict[str, float]:
    """Settings under which the process variances are the paper's, which are per frame at this frame rate."""
    frames = PAPER_RATE * (times[1] - times[0])
    steps = {f"{name}_step": (variance / frames) ** 0.5 for name, variance in per_step.items()}
    sigmas = {"position_sigma": position_sigma, "thrust_sigma": thrust_sigma, "bearing_sigma": 0.01}
    return {**steps, **sigmas, "start_variance": start_variance}


def _path(times: np.ndarray, *coordinates: np.ndarray | float) -> np.ndarray:
    return np.stack([np.broadcast_to(coordinate, times.shape) for coordinate in coordinates], -1).astype(
        float
    )


def _drone(times: np.ndarray, camera: np.ndarray, target: np.ndarray, sides: tuple[float, ...]) -> Scenario:
    return Scenario(times, camera, target, multicopter_attitude(times, target), np.array(sides))
