"""Running each estimator on a case, under the paper's noise model."""

from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from bbtrain.evaluation.depth import nees, nide
from bbtrain.evaluation.paper.cases import Case
from bbtrain.filters.interface import Estimate, Measurement
from bbtrain.filters.metric import MetricFilter
from bbtrain.filters.registry import ESTIMATORS
from bbtrain.inference.replay import filter_states, frames_of, read_states

SIZE_SPREAD = 0.7


class Outcome(NamedTuple):
    """Curves over [time, seed], and each seed's NIDE."""

    depth_error: np.ndarray
    length: np.ndarray
    nees: np.ndarray  # Of the printed filter's whole state, as in the paper; of the position for the others.
    nide: np.ndarray


def run_case(case: Case, name: str, seeds: int, seed: int) -> Outcome:
    kind, truth = ESTIMATORS[name], case.scenario
    is_papers = name in ("bearing_only", "bearing_angle", "bearing_box_paper")
    own = {
        key: value for key, value in case.settings.items() if is_papers and key in kind.defaults[case.motion]
    }
    estimator = kind(case.motion, **own)
    measurements = simulated_measurements(
        case, seeds, np.random.default_rng(seed), by_bearing=is_papers and name != "bearing_box_paper"
    )
    size = torch.full((seeds,), case.guess * truth.sides[0], dtype=torch.float64)
    with torch.inference_mode():
        states = filter_states(
            estimator.start, estimator.step, frames_of(measurements), size, torch.full_like(size, SIZE_SPREAD)
        )
        first = next(states)
        for derivative, value in case.start.items():  # In place, so the filter goes on from these values.
            if is_papers and isinstance(estimator, MetricFilter) and derivative < estimator.order:
                first[0][:, 3 * derivative : 3 * derivative + 3] = size.new_tensor(value)
        kept = [first, *states] if name == "bearing_box_paper" else None
        flat = read_states(estimator, kept or chain([first], states))
        estimate = Estimate(*(field.unflatten(0, (-1, seeds)) for field in flat))
    if kept:
        mean, covariance = (torch.stack([state[part] for state in kept]).numpy() for part in (0, 1))
        consistency = nees(mean - _true_state(case)[:, None], covariance)
    else:
        consistency = nees(
            estimate.position.numpy() - truth.position[:, None], estimate.position_covariance.numpy()
        )
    depth, true_depth = estimate.depth.numpy(), truth.depth[:, None]
    return Outcome(
        np.abs(depth / true_depth - 1), estimate.sides[..., 0].numpy(), consistency, nide(depth, true_depth)
    )


def _true_state(case: Case) -> np.ndarray:
    truth, parts = case.scenario, [case.scenario.position]
    for _ in range(2 if case.motion == "multicopter" else 1):
        parts.append(np.gradient(parts[-1], truth.times, axis=0, edge_order=2))
    return np.column_stack([*parts, np.full(len(truth.times), truth.sides[0])])


def simulated_measurements(case: Case, seeds: int, rng: np.random.Generator, by_bearing: bool) -> Measurement:
    """White noise on the attitude, and on the normalised position or the bearing and subtended angle."""
    truth, settings = case.scenario, case.settings
    shape = (len(truth.times), seeds)
    position = (truth.position - truth.camera)[:, None] / truth.sides[0]
    noise = rng.normal(size=(*shape, 3))
    if by_bearing:
        reach = np.linalg.norm(position, axis=-1, keepdims=True)
        bearing = position / reach + settings["bearing_sigma"] * noise
        angle = np.abs(1 / reach + settings["bearing_sigma"] * rng.normal(size=(*shape, 1)))
        position = bearing / np.linalg.norm(bearing, axis=-1, keepdims=True) / angle
    else:
        position = position + settings["position_sigma"] * noise
    turns = Rotation.from_rotvec(
        settings["thrust_sigma"] * rng.normal(size=(shape[0] * seeds, 3))
    ).as_matrix()
    covariance = np.diag(np.repeat([settings["position_sigma"], settings["thrust_sigma"]], 3) ** 2)

    def everywhere(value: np.ndarray | float, *trailing: int) -> torch.Tensor:
        return torch.tensor(value, dtype=torch.float64).expand(*shape, *trailing)

    return Measurement(
        dt=everywhere(truth.times[1] - truth.times[0]),
        seen=torch.ones(shape, dtype=torch.bool),
        camera_position=everywhere(truth.camera[:, None], 3),
        position=everywhere(position, 3),
        rotation=everywhere(turns.reshape(*shape, 3, 3) @ truth.rotation[:, None], 3, 3),
        sides=everywhere(truth.sides / truth.sides[0], 3),
        covariance=everywhere(covariance, 6, 6),
        misfit=everywhere(1.0),
    )
