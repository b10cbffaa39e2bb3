import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bbtrain.evaluation.paper.cases import paper_cases
from bbtrain.evaluation.paper.trials import simulated_measurements
from bbtrain.filters.interface import Measurement
from support.scenarios import car, drone, estimate
from support.synthetic import DRIFTING, DetectorErrors, detect

FRAMES = 140


def assert_found(found, encounter, tolerance):
    assert found.observable[-1].all()
    np.testing.assert_allclose(found.depth[-1], encounter.depth[-1], rtol=tolerance)


@pytest.mark.parametrize("guess", [0.15, 0.6])
def test_a_flying_drone_or_a_circling_camera_fixes_the_size(guess):
    encounters = [drone(FRAMES), drone(FRAMES, radius=0, camera_radius=4)]
    found = estimate(detect(encounters, DetectorErrors(), 0), "multicopter", guess)
    assert found.observable[-1].all()
    np.testing.assert_allclose(found.sides[-1, :, 0], 0.3, rtol=0.08)


@pytest.mark.parametrize("guess", [2.0, 8.0])
def test_driving_past_a_parked_car_fixes_its_size(guess):
    assert_found(estimate(detect([car(50)], DRIFTING, 0), "generic", guess), car(50), 0.15)


@pytest.mark.parametrize(
    ("motion", "encounter"),
    [("multicopter", drone(FRAMES, radius=0)), ("generic", car(80, 10, 10)), ("generic", car(80, 30, 30))],
    ids=["hover", "keeping pace", "keeping pace at speed"],
)
def test_without_telling_motion_the_guess_stands_even_if_errors_drift(motion, encounter):
    guess = 2 * encounter.sides[0]
    found = estimate(detect([encounter] * 4, DRIFTING, 0), motion, guess)
    assert not found.observable.any()
    assert (found.size_spread[-1] > 0.5).all()
    np.testing.assert_allclose(found.sides[-1, :, 0], guess, rtol=0.25)


def as_a_network_sees(encounter, pitch):
    """Neat cuboids whose errors drift, and whose tilt towards the camera flips now and then."""
    measurements = detect([encounter] * 2, DRIFTING, 0)
    flips = pitch * np.sign(np.sin(3.7 * encounter.times))
    turn = torch.from_numpy(Rotation.from_rotvec(np.outer(flips, [0, 1, 0])).as_matrix())
    return measurements._replace(
        rotation=turn[:, None] @ measurements.rotation, misfit=measurements.misfit / 20
    )


def test_a_networks_tilt_errors_do_not_pass_for_a_larger_drone():
    assert_found(estimate(as_a_network_sees(drone(FRAMES), 0.2), "multicopter", 0.6), drone(FRAMES), 0.15)
    gentle = estimate(as_a_network_sees(drone(FRAMES, radius=0.03), 0.1), "multicopter", 0.6)
    assert not gentle.observable.any()
    np.testing.assert_allclose(gentle.sides[-1, :, 0], 0.6, rtol=0.25)


@pytest.mark.parametrize(("case", "frames"), [(1, 90), (8, 300)], ids=["overflow", "stray vote"])
def test_a_member_that_loses_its_way_does_not_spoil_the_bank(case, frames):
    case = paper_cases()[case]
    whole = simulated_measurements(case, 20, np.random.default_rng(0), by_bearing=False)
    draws, length = Measurement(*(field[:frames, [0, 1, 15]] for field in whole)), case.scenario.sides[0]
    found = estimate(draws, "multicopter", case.guess * length)
    np.testing.assert_allclose(found.sides[-1, :, 0], length, rtol=0.3)


def test_wild_detections_a_wild_start_and_a_long_gap_are_survived():
    encounter = drone(FRAMES)
    measurements = detect([encounter] * 3, DetectorErrors(outliers=0.02), 0)
    measurements.position[0, 1] *= 3
    measurements.dt[70, 2] = 1e5
    found = estimate(measurements, "multicopter", 0.6)
    assert_found(found, encounter, 0.05)
    assert (torch.linalg.eigvalsh(found.position_covariance) > 0).all()


@pytest.mark.parametrize(("motion", "encounter"), [("multicopter", drone(30)), ("generic", car(30))])
def test_neither_the_numbering_nor_the_origin_nor_the_unit_matters(motion, encounter):
    plain = detect([encounter], DetectorErrors(), 0)
    rotation, sides, position, covariance = (
        part.clone() for part in (plain.rotation, plain.sides, plain.position, plain.covariance)
    )
    width = sides[1::2, :, 1:2].clone()
    rotation[1::2] = rotation[1::2] @ torch.tensor([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]).double()
    sides[1::2] = sides[1::2][..., [1, 0, 2]] / width
    position[1::2] /= width
    covariance[1::2, :, :3, :3] /= width[..., None] ** 2
    scale = 0.07 if motion == "generic" else 1.0  # Gravity gives a multicopter a unit.
    camera = scale * plain.camera_position + torch.tensor([6e5, 5.4e6, 300.0])
    changed = Measurement(plain.dt, plain.seen, camera, position, rotation, sides, covariance, plain.misfit)
    expected, found = estimate(plain, motion, 0.6), estimate(changed, motion, 0.6 * scale)
    torch.testing.assert_close(found.depth / scale, expected.depth, rtol=1e-4, atol=0)
    torch.testing.assert_close(found.sides / scale, expected.sides, rtol=1e-4, atol=0)
