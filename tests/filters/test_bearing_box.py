import numpy as np
import pytest
import torch
from filterpy.kalman import update

from bbtrain import Measurement, build_estimator
from bbtrain.filters.interface import GRAVITY
from support.scenarios import car, drone, estimate
from support.synthetic import DRIFTING, DetectorErrors, detect


def honest_share(found, scenario):
    return (np.abs(found.depth.numpy() - scenario.depth[:, None]) <= 2 * found.depth_sigma.numpy()).mean()


@pytest.mark.parametrize("factor", [0.5, 2.0])
@pytest.mark.parametrize("errors", [DetectorErrors(), DRIFTING], ids=["white", "drifting"])
@pytest.mark.parametrize(("motion", "scenario"), [("multicopter", drone(200)), ("generic", drone(200, 0, 4))])
def test_motion_fixes_the_size_and_the_band_holds_the_truth(motion, scenario, errors, factor):
    found = estimate(detect([scenario] * 4, errors, 0), motion, factor * 0.3, "bearing_box")
    assert (found.depth[-1] / scenario.depth[-1] - 1).abs().mean() < 0.15
    assert honest_share(found, scenario) > 0.85 and (found.size_spread[-1] < 0.35).all()


@pytest.mark.parametrize("errors", [DetectorErrors(), DRIFTING], ids=["white", "drifting"])
@pytest.mark.parametrize(
    ("motion", "scenario"),
    [("multicopter", drone(1200, radius=0)), ("generic", drone(300)), ("generic", car(100, 3, 0))],
    ids=["a minute's hover", "flying before a still camera", "driving away from one"],
)
def test_without_telling_motion_the_guess_and_its_spread_stand(motion, scenario, errors):
    guess = 2 * scenario.sides[0]
    found = estimate(detect([scenario] * 4, errors, 0), motion, guess, "bearing_box")
    np.testing.assert_allclose(found.sides[-1, :, 0], guess, rtol=0.2)
    assert not found.observable.any() and (found.size_spread[-1] > 0.5).all()


@pytest.mark.parametrize("spread", [0.0, 0.02])
def test_a_size_that_is_given_stays(spread):
    found = estimate(detect([drone(200)], DetectorErrors(), 0), "multicopter", 0.3, "bearing_box", spread)
    np.testing.assert_allclose(found.depth[:, 0], drone(200).depth, rtol=0.08)


def test_a_detection_counts_by_its_stated_covariance():
    plain = detect([drone(60)] * 2, DetectorErrors(missed=0), 0)
    seen = Measurement(*(field[:, [0, 0]] for field in plain))
    seen.position[-1] *= 1.05
    seen.covariance[-1, 1] *= 1e8
    sure, doubtful = estimate(seen, "multicopter", 0.3, "bearing_box").depth[-1].tolist()
    seen.seen[-1] = False
    coasted = estimate(seen, "multicopter", 0.3, "bearing_box").depth[-1, 0].item()
    assert sure > coasted and doubtful == pytest.approx(coasted, rel=1e-5) != sure


def test_with_its_gate_open_an_update_is_that_of_the_manuals_equations():
    plain = {"student": 1e9, "error_time": 1e-12, "white_scale": 1.0, "tilt_scale": 1e-9}
    noise = {"depth_sigma": 1e-9, "centre_sigma": 1e-9, "tilt_error": 0.05, "drag": 0.3}
    estimator = build_estimator("bearing_box", "multicopter", **plain, **noise).requires_grad_(False)
    frames = [
        Measurement(*row) for row in zip(*detect([drone(25)], DetectorErrors(missed=0), 0), strict=True)
    ]
    state = estimator.start(frames[0], *torch.tensor([[0.3], [0.05]]).double())
    for frame in frames[1:-1]:
        state = estimator.step(state, frame)
    frame, eye = frames[-1], np.eye(12)
    x, covariance = (part[0].numpy() for part in estimator.step(state, frame._replace(seen=~frame.seen))[:2])
    camera, measured, axis = (each[0].numpy() for each in (*frame[2:4], frame.rotation[..., 2]))
    expected, across = (x[:3] - camera) / x[-1], np.linalg.svd(axis[None])[2][1:]
    force = eye[6:9] + 0.3 * eye[3:6] + GRAVITY * np.eye(3, 2) @ eye[9:11]
    thrust = force @ x + [0, 0, GRAVITY]
    matrix = np.vstack([eye[:3] - np.outer(expected, eye[-1]), across @ force])
    residual = np.r_[camera + measured * x[-1] - x[:3], -across @ thrust]
    variance = np.diag([0, 0, 0, *[0.05**2 * thrust @ thrust] * 2])
    variance[:3, :3] = x[-1] ** 2 * frame.covariance[0, :3, :3].numpy()
    x, covariance = update(x, covariance, matrix @ x + residual, variance, matrix)
    found = estimator.step(state, frame)
    np.testing.assert_allclose(found[0][0], x, atol=1e-6)
    np.testing.assert_allclose(found[1][0], covariance, atol=1e-6)
