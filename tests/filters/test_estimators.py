from runpy import run_path

import numpy as np
import pytest
import torch
from filterpy.kalman import predict

from bbtrain.filters.baselines import apparent_width
from bbtrain.filters.interface import GRAVITY, Measurement
from bbtrain.filters.registry import ESTIMATORS, build_estimator
from bbtrain.inference.replay import run_filter
from bbtrain.runtime.errors import InputError
from support.scenarios import car, drone, path
from support.synthetic import DetectorErrors, detect

SIZE, SPREAD = torch.tensor([0.6]).double(), torch.tensor([0.7]).double()
EYE, ZERO = np.eye(3), np.zeros((3, 3))


def row(measurements, index):
    return Measurement(*(field[index] for field in measurements))


def published_equations(name, x, m):
    """z, H and R as published, singular blocks and all."""
    c, position, h = m.camera_position[0].numpy(), m.position[0].numpy(), m.rotation[0, :, 2].numpy()
    g = position[:, None] / np.linalg.norm(position)
    across, variance = EYE - g @ g.T, (0.01 * np.linalg.norm(x[:3] - c)) ** 2
    if name == "bearing_only":
        return across @ c, np.hstack([across, ZERO, 0 * g]), variance * across
    if name == "bearing_angle":
        angle = apparent_width(m.position, m.rotation, m.sides).item() / np.linalg.norm(position)
        shape = np.block([[across, 0 * g], [angle * EYE, -g]])
        matrix = np.block([[across, ZERO, 0 * g], [angle * EYE, ZERO, -g]])
        return np.r_[across @ c, angle * c], matrix, variance * shape @ shape.T
    if len(x) == 7:
        return c, np.hstack([EYE, ZERO, -position[:, None]]), (0.2 * x[-1]) ** 2 * EYE
    level, gravity = EYE - np.outer(h, h), GRAVITY * EYE[2]
    matrix = np.block([[EYE, ZERO, ZERO, -position[:, None]], [ZERO, ZERO, level, 0 * g]])
    thrust_noise = (0.03 * np.linalg.norm(x[6:9] + gravity)) ** 2 * level
    return (
        np.r_[c, -level @ gravity],
        matrix,
        np.block([[(0.3 * x[-1]) ** 2 * EYE, ZERO], [ZERO, thrust_noise]]),
    )


@pytest.mark.parametrize(
    ("name", "motion"),
    [(name, "generic") for name in ("bearing_only", "bearing_angle", "bearing_box_paper")]
    + [("bearing_box_paper", "multicopter")],
)
def test_a_step_is_the_published_one_with_its_pseudo_inverse(name, motion):
    measurements = detect([drone(8, camera_radius=4)], DetectorErrors(missed=0), 0)
    estimator = build_estimator(name, motion).requires_grad_(False)
    state = estimator.start(row(measurements, 0), SIZE, SPREAD)
    dt, states = 0.05, state[0].shape[1]
    rates = [[1, dt], [0, 1]] if states == 7 else [[1, dt, dt * dt / 2], [0, 1, dt], [0, 0, 1]]
    transition = np.eye(states)
    transition[:-1, :-1] = np.kron(rates, EYE)
    process = 60 * dt * np.diag([*np.repeat([1e-12, 1e-6, 5e-4], 3)[: states - 1], 1e-8])
    for index in range(1, 8):
        x, covariance = predict(state[0][0].numpy(), state[1][0].numpy(), transition, process)
        z, matrix, noise = published_equations(name, x, row(measurements, index))
        gain = covariance @ matrix.T @ np.linalg.pinv(matrix @ covariance @ matrix.T + noise, 1e-12)
        state = estimator.step(state, row(measurements, index))
        np.testing.assert_allclose(state[0][0, :-1], (x + gain @ (z - matrix @ x))[:-1], atol=1e-6)
        np.testing.assert_allclose(state[1][0], covariance - gain @ matrix @ covariance, atol=1e-6)


@pytest.mark.parametrize("motion", ["generic", "multicopter"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_unseen_rows_only_pass_time_and_leave_gradients_finite(name, motion):
    measurements = detect([drone(5)], DetectorErrors(missed=0), 0)
    estimator = build_estimator(name, motion)
    state = estimator.start(row(measurements, 0), SIZE, SPREAD)
    unseen = row(measurements, 1)._replace(seen=torch.tensor([False]))
    torch.testing.assert_close(tuple(estimator.coast(state, unseen)), tuple(estimator.step(state, unseen)))
    measurements.seen[2] = False
    expected = run_filter(estimator, measurements, SIZE, SPREAD)
    for field in measurements[3:]:
        field[2] = 0
    measurements.sides[2] = 1
    found = run_filter(estimator, measurements, SIZE, SPREAD)
    torch.testing.assert_close(found, expected)
    (found.depth.sum() + found.depth_sigma.sum()).backward()
    assert all(p.grad is None or p.grad.isfinite().all() for p in estimator.parameters())


@pytest.mark.parametrize(
    ("name", "motion", "encounter"),
    [
        ("bearing_box_paper", "multicopter", drone(300)),
        ("bearing_box", "multicopter", drone(300)),
        ("size_bank", "multicopter", drone(300)),
        ("size_bank", "generic", car(50)),
    ],
)
def test_gradients_through_a_long_clip_match_finite_differences(name, motion, encounter):
    clip = detect([encounter], DetectorErrors(), 0)
    direction = torch.randn(clip.position.shape, generator=torch.Generator().manual_seed(0)).double()
    shift = torch.tensor([0.0, 1e-7, -1e-7], dtype=torch.float64, requires_grad=True)
    clips = Measurement(*(field.expand(-1, 3, *field.shape[2:]) for field in clip))
    clips = clips._replace(position=clip.position + shift[:, None] * direction)
    estimator = build_estimator(name, motion).requires_grad_(False)
    depth = run_filter(
        estimator, clips, SIZE.expand(3) * encounter.sides[0] / 0.3, SPREAD.expand(3)
    ).depth.mean(0)
    depth[0].backward()
    assert shift.grad[0].item() == pytest.approx((depth[1] - depth[2]).item() / 2e-7, rel=1e-3)


@pytest.mark.parametrize("settings", [{"jerk": -1}, {"jerk": "much"}, {"bias": [1, 2, 3]}, {"jerks": 1}])
def test_impossible_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        build_estimator("size_bank", "multicopter", **settings)


T = np.array([0.0, 0.4, 1.0, 1.3, 2.0])
STILL, STEADY = path(T, 0, 0, 0), path(T, T, 0, 0)
SPEEDING, JERKING, CLIMBING = path(T, T**2, 0, 0), path(T, T**3, 0, 0), path(T, 0, 0, T**2)


@pytest.mark.parametrize(
    ("camera", "target", "motion", "order", "count", "expected"),
    [
        pytest.param(SPEEDING, STEADY, "generic", 1, 3, (True, False), id="acceleration along the ray"),
        pytest.param(SPEEDING, STEADY, "generic", 1, 2, (False, False), id="two views"),
        pytest.param(2 * STEADY, STEADY, "generic", 1, 5, (False, False), id="steady camera"),
        pytest.param(STEADY, STILL, "generic", 0, 3, (True, False), id="parked target"),
        pytest.param(STILL, SPEEDING, "generic", 2, 5, (False, False), id="no thrust to go by"),
        pytest.param(JERKING, STILL, "generic", 2, 4, (True, False), id="jerk in four views"),
        pytest.param(JERKING, STILL, "generic", 2, 3, (False, False), id="jerk in three views"),
        pytest.param(STILL, SPEEDING, "multicopter", 2, 3, (False, True), id="still camera"),
        pytest.param(STILL, STILL, "multicopter", 2, 5, (False, False), id="hover"),
        pytest.param(STILL, CLIMBING, "multicopter", 2, 5, (False, False), id="along the thrust"),
        pytest.param(SPEEDING, SPEEDING, "multicopter", 2, 5, (False, False), id="equal accelerations"),
    ],
)
def test_the_papers_observability_cases(camera, target, motion, order, count, expected, request):
    observability = run_path(request.config.rootpath / "scripts/observability.py")["observability"]
    assert observability(T[:count], camera[:count], target[:count] + 5, motion, order) == expected
