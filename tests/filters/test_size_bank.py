from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from scipy.stats import norm

from bbtrain import build_estimator, run_filter
from bbtrain.evaluation.paper.cases import paper_cases
from bbtrain.evaluation.paper.trials import simulated_measurements
from bbtrain.evaluation.scenario import Scenario, multicopter_attitude
from bbtrain.filters.bank import prior
from bbtrain.filters.bank.generic import Generic, Modes
from bbtrain.filters.interface import Measurement
from bbtrain.simulation.disturbances import taking_off
from bbtrain.simulation.motion import Wave, flight_motion
from support.scenarios import DRONE, car, drone, estimate, path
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


def leaning(scenario, tilt):
    """The same path, with the attitude off by these rotation vectors."""
    return replace(scenario, rotation=Rotation.from_rotvec(tilt).as_matrix() @ scenario.rotation)


def on_the_ground_first():
    rng, times = np.random.default_rng(1), np.arange(2 * FRAMES) / 20
    flight = flight_motion(rng, np.array([4, 0, 0.5]), Wave.random(rng, [1, 1, 0.2], 1.5))
    poses = taking_off(rng, flight, 0.5, times[-1])(times)
    return Scenario(times, np.zeros((len(times), 3)), poses[:, :3, 3], poses[:, :3, :3], DRONE)


def at_five_frames_a_second():
    flight = drone(2 * FRAMES)
    return Scenario(flight.times[::4], flight.camera[::4], flight.position[::4], flight.rotation[::4], DRONE)


@pytest.mark.parametrize(
    ("scenario", "errors"),
    [
        pytest.param(leaning(drone(2 * FRAMES), [0.1, 0.12, 0]), DetectorErrors(), id="wind"),
        pytest.param(drone(2 * FRAMES), DetectorErrors(pose_jitter=0.003), id="jitter"),
        pytest.param(drone(2 * FRAMES), replace(DRIFTING, roughness=1, drift_time=0.5), id="lasting errors"),
        pytest.param(on_the_ground_first(), DetectorErrors(), id="take-off"),
        pytest.param(at_five_frames_a_second(), DetectorErrors(), id="five frames a second"),
    ],
)
def test_under_the_fields_troubles_the_size_is_found_and_its_sigma_is_honest(scenario, errors):
    misled = []
    for guess in (0.15, 0.6):
        found = estimate(detect([scenario] * 4, errors, 0), "multicopter", guess)
        error = np.abs(found.depth.numpy() - scenario.depth[:, None])
        assert_found(found, scenario, 0.15)
        assert (error <= 2 * found.depth_sigma.numpy()).mean() > 0.85
        misled.append(found.observable.numpy() & (error > 0.3 * scenario.depth[:, None]))
    assert np.mean(misled) < 0.05


@pytest.mark.parametrize("spread", [0.0, 1e-3, 0.02])
def test_a_size_that_is_given_stays(spread):
    flight, size = drone(FRAMES), torch.tensor([0.3])
    bank, measurements = build_estimator("size_bank", "multicopter"), detect([flight], DetectorErrors(), 0)
    with torch.no_grad():
        found = run_filter(bank, measurements, size, torch.tensor([spread]))
    np.testing.assert_allclose(found.depth[:, 0], flight.depth, rtol=0.05)


@pytest.mark.parametrize("known", [0.15, 0.6], ids=["twice the trained size", "half of it"])
def test_lively_flight_overrules_the_size_of_a_look_alike(known):
    flight = drone(300)
    found = estimate(detect([flight] * 4, DRIFTING, 0), "multicopter", known, spread=0.03)
    np.testing.assert_allclose(found.sides[10, :, 0], known, rtol=0.1)
    np.testing.assert_allclose(found.sides[-1, :, 0], 0.3, rtol=0.15)
    assert found.observable[-1].all()
    assert np.abs(found.depth.numpy() / flight.depth[:, None] - 1)[-60:].mean(0).max() < 0.15


def test_passing_a_parked_toy_overrules_the_size_of_a_car():
    assert_found(estimate(detect([car(60)], DetectorErrors(), 0), "generic", 16.0, spread=0.1), car(60), 0.15)


def test_a_known_size_is_not_pulled_along_by_a_detector_that_understates_the_tilt():
    flight = drone(3 * FRAMES)
    seen = detect(
        [leaning(flight, -0.2 * np.cross([0, 0, 1], flight.rotation[:, :, 2]))], DetectorErrors(), 0
    )
    assert estimate(seen, "multicopter", 0.3).sides[-1, 0, 0] < 0.26
    found = estimate(seen, "multicopter", 0.3, spread=0.03)
    np.testing.assert_allclose(found.sides[5:, 0, 0], 0.3, rtol=0.04)
    assert not found.observable.any()


@pytest.mark.parametrize("seed", range(5))
def test_the_tails_share_is_its_share_of_the_evidence(seed):
    rng = np.random.default_rng(seed)
    spread, seen, sigma = rng.uniform(0.03, 0.2), rng.uniform(0.3, 0.7), rng.uniform(0.05, 0.2)
    variance = 1 / (sigma**-2 + prior.TAIL_SPREAD**-2)
    share = prior.with_tail(*torch.tensor([[variance * seen / sigma**2], [variance], [spread]]))[2]
    doubted = sigma**2 + prior.DOUBT**2 * (1 - (spread / prior.TAIL_SPREAD) ** 2)
    core, tail = (norm.pdf(seen, 0, np.sqrt(doubted + each**2)) for each in (spread, prior.TAIL_SPREAD))
    assert share.item() == pytest.approx(prior.TAIL_ODDS * tail / (core + prior.TAIL_ODDS * tail))


def test_a_range_that_swells_neither_moves_a_right_guess_at_first_nor_shrinks_it_later():
    flight = drone(2 * FRAMES, radius=0.5)
    network = replace(DRIFTING, swell=0.35, stated=4.0)
    found = estimate(detect([flight] * 12, network, 0), "multicopter", 0.3)
    error = (found.sides[..., 0] / 0.3).log()
    assert error[flight.times < 1].abs().amax(0).median() < 0.15 and error[-1].mean().abs() < 0.1


def test_a_long_hover_does_not_wear_away_what_flight_has_shown():
    times = np.arange(1600) / 20
    sway = np.sin(1.5 * times) / (1 + np.exp(2 * (times - 10)))
    position = path(times, 4, sway, 0.3)
    flight = Scenario(times, 0 * position, position, multicopter_attitude(times, position, drag=0.25), DRONE)
    assert_found(estimate(detect([flight] * 3, DRIFTING, 0), "multicopter", 0.6), flight, 0.2)


def test_a_size_that_was_learned_wrongly_is_unlearned():
    flight = drone(5 * FRAMES)
    tilt = np.cross([0, 0, 1], flight.rotation[:, :, 2]) * (flight.times[:, None] < 4)
    found = estimate(detect([leaning(flight, tilt)], DetectorErrors(), 0), "multicopter", 0.3)
    assert found.observable[75] and found.sides[75, 0, 0] > 0.5
    assert_found(found, flight, 0.1)


@pytest.mark.parametrize("seed", range(5))
def test_the_posterior_is_the_integral_of_likelihood_and_prior(seed):
    rng = np.random.default_rng(seed)
    spread, odds, evidence = rng.uniform(0.3, 0.8), rng.uniform(0.1, 1), rng.normal(size=2)
    centres, sigmas = rng.uniform(0.6, 1.8, 2), rng.uniform(0.1, 0.7, 2)
    variance = 1 / (sigmas**-2 + spread**-2)
    mean = variance * (centres / sigmas**2 + spread**-2)
    filtered = evidence + norm.logpdf(centres, 1, np.hypot(sigmas, spread))
    modes, spreads = (
        (mean[None, :, None], variance[None, :, None, None], filtered[None]),
        torch.tensor([spread]),
    )
    fit = Modes(*map(torch.tensor, modes), spreads.double().square()[:, None, None])
    found = Generic().posterior(fit, spreads.double(), {"spurious": torch.tensor(odds)})
    logs = np.linspace(-5, 5, 4001)[:, None]
    likelihood = norm.pdf(np.exp(logs), centres, sigmas) + odds * norm.pdf(0, centres, sigmas)
    density = (np.exp(evidence) * likelihood * norm.pdf(logs, 0, spread)).sum(1)
    expected = np.average(logs[:, 0], weights=density)
    assert found.log_mean.item() == pytest.approx(-expected, abs=0.02)
    assert found.log_variance.item() == pytest.approx(
        np.average((logs[:, 0] - expected) ** 2, weights=density), rel=0.1
    )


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
