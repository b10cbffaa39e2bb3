"""The default estimator. docs/method.md explains the method."""

from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.excitation import PathFit, empty_fit, excitation, extend
from bbtrain.filters.bank.generic import Generic
from bbtrain.filters.bank.measurement import BankMeasurement, Noise, prepare_measurement
from bbtrain.filters.bank.motion import DRIFT, INVERSE_SIZE, POSITION, Interval, Motion
from bbtrain.filters.bank.multicopter import Multicopter
from bbtrain.filters.bank.size_grid import filter_weights, weighted_median
from bbtrain.filters.interface import (
    Estimate,
    Estimator,
    Measurement,
    Setting,
    State,
    is_observable,
    where_seen,
)
from bbtrain.filters.kalman import (
    Gaussian,
    Innovation,
    apply,
    correct,
    innovate,
    magnitude,
    outer,
    predict,
    quadratic_form,
    smoothstep,
)
from bbtrain.geometry.algebra import identity

MOTIONS: dict[str, type[Motion]] = {"generic": Generic, "multicopter": Multicopter}

MIN_SPREAD = 1e-3
SMALLEST_SIZE = 5.0  # In sigmas of the prior below the guess.
MAX_LOG_ODDS = 60.0  # Nats behind the best filter. The limit lets every filter recover.
OUTLIER_GATE = 50.0  # At this squared Mahalanobis distance from every filter, a detection has half weight.
STUDENT_DOF = 8.0  # Degrees of freedom of the Student's t likelihood.
LONG_GAP, LONGEST_STEP = 3.0, 6.0  # Seconds. Between them, the path before a gap is forgotten.
FEW_OUTLIERS, MANY_OUTLIERS = 3.0, 4.0  # In a row. Between them, the path is forgotten too.
# Seconds. After such a gap, a multicopter's acceleration must be found again before its size may move.
INTERRUPTION = 0.5, 1.5
CORRECTION_MEMORY = CAMERA_MEMORY = 0.1  # Seconds.
MANOEUVRE_GATE = 15.0  # At this squared `recent_correction`, the gain on a filter's size is halved.
SHAPE_MEMORY = 100.0  # Detections.


class BankState(NamedTuple):
    """The bank as of the last detection, and what has passed since."""

    mean: Float[Tensor, "batch modes sizes n"]
    covariance: Float[Tensor, "batch modes sizes n n"]
    log_noise_scale: Float[Tensor, "batch modes sizes 3"]  # Of the process noise, by axis.
    recent_correction: Float[Tensor, "batch modes sizes 3"]  # Low-pass filtered, in sigmas.
    evidence: Float[Tensor, "batch modes sizes"]  # The log prior of the mode, plus all log likelihoods.
    path_normal: Float[Tensor, "batch 3 3"]
    path_moments: Float[Tensor, "batch 3 4"]
    rotation: Float[Tensor, "batch 3 3"]
    shape: Float[Tensor, "batch 3"]
    chi2: Float[Tensor, " batch"]  # The running mean of the lift's reduced chi-square.
    inliers: Float[Tensor, " batch"]  # A soft count, like `outliers`.
    outliers: Float[Tensor, " batch"]  # In a row.
    seen_from: Float[Tensor, "batch 3"]
    camera_velocity: Float[Tensor, "batch 3"]
    unseen_for: Float[Tensor, " batch"]
    camera_position: Float[Tensor, "batch 3"]
    guess: Float[Tensor, " batch"]  # The logarithm of the object's own unit, in metres.
    guessed_spread: Float[Tensor, " batch"]


class SizeBank(Estimator):
    """Kalman filters in the object's own unit, in which the detection is linear and ρ = 1 / size is a state.

    Each filter covers a narrow range of sizes and one mode of motion or noise, and is weighted by how well it
    predicts. The guess is the only prior in metres, so only motion is evidence about the size.
    """

    name = "size_bank"
    defaults: ClassVar = {name: motion.defaults for name, motion in MOTIONS.items()}

    def __init__(self, motion: str, **settings: Setting) -> None:
        super().__init__(motion, **settings)
        self.model = MOTIONS[motion]()

    def start(self, measurement: Measurement, size: Tensor, size_spread: Tensor) -> State:
        model, noise, eye = self.model, self._noise(), self.model.eye
        unit = model.unit(measurement.sides)
        observed = prepare_measurement(
            measurement, unit, measurement.rotation[:, :, 0], measurement.reduced_chi2, noise
        )
        guess, spread = (size * unit[:, 0]).log(), size_spread.clamp(min=MIN_SPREAD)
        inverse_size = (-model.grid.log_sizes(guess, spread)).exp()
        inverse_size = inverse_size[..., None] * torch.ones_like(noise["prior"][..., 0])

        mean = observed.position[:, None, None] @ eye[POSITION] + inverse_size * eye[INVERSE_SIZE]
        mean, covariance = model.start(mean, observed, noise)
        drifted = eye[DRIFT] - observed.drift @ eye[POSITION]
        covariance = (
            covariance
            + eye[POSITION].T @ observed.white @ eye[POSITION]
            + drifted.transpose(-1, -2) @ drifted
            + outer(inverse_size * model.grid.widths(spread)[..., None] * eye[INVERSE_SIZE])
        )
        zero, by_axis = torch.zeros_like(size), torch.zeros_like(mean[..., :3])
        path = extend(empty_fit(observed.position), observed.position, zero, zero, zero + 1, zero)
        evidence = by_axis[..., 0] + noise["prior"][..., 0, 0].log()
        return BankState(
            mean, covariance, by_axis, by_axis, evidence, *path, observed.rotation, observed.shape,
            measurement.reduced_chi2.clamp(max=1.0), zero + 1, zero, measurement.camera_position,
            torch.zeros_like(observed.position), zero, measurement.camera_position, guess, spread,
        )  # fmt: skip

    def step(self, state: State, measurement: Measurement) -> State:
        model, noise, last = self.model, self._noise(), BankState(*state)
        observed = prepare_measurement(
            measurement, model.unit(measurement.sides), last.rotation[:, :, 0], last.chi2, noise
        )
        elapsed = last.unseen_for + measurement.dt
        interval = _shortened(elapsed, measurement.camera_position - last.seen_from)
        # A new track's first detection may itself be the outlier, so a young track is reset sooner.
        rejected = last.outliers + (MANY_OUTLIERS - last.inliers).clamp(min=0.0)
        lost = torch.maximum(
            smoothstep(elapsed, LONG_GAP, LONGEST_STEP), smoothstep(rejected, FEW_OUTLIERS, MANY_OUTLIERS)
        )
        prior, innovation = self._predict(last, interval, lost, observed, noise)
        inlier, likelihood = _gate(innovation)
        slip = interval.travel - interval.dt[:, None] * last.camera_velocity
        camera_velocity = last.camera_velocity + slip / interval.dt.clamp(min=CAMERA_MEMORY)[:, None]

        path, attitude_inlier = PathFit(last.path_normal, last.path_moments), inlier
        if isinstance(model, Multicopter):
            unbroken = (1 - lost) * (1 - smoothstep(elapsed, *INTERRUPTION))
            path = extend(path, observed.position, interval.travel[:, 2], interval.dt, inlier, unbroken)
            # Until the process noise catches up with a manoeuvre, its errors would be put down to the size.
            steady = 1 / (1 + (last.recent_correction.square().sum(-1) / MANOEUVRE_GATE).square())
            excited = excitation(path, observed, (-last.guess).exp(), noise["coherent_drift"])[..., None]
            gain_scale = 1 - (1 - excited * steady)[..., None, None] * model.eye[INVERSE_SIZE].T
            belief = correct(prior, innovation, innovation.gain * (_per_filter(inlier) * gain_scale))
            tilt = model.tilt_innovation(belief, observed, noise)
            tilt_inlier, tilt_likelihood = _gate(tilt)
            attitude_inlier = inlier * tilt_inlier
            belief = correct(belief, tilt, tilt.gain * (_per_filter(attitude_inlier) * gain_scale))
            likelihood = likelihood + inlier[:, None, None] * tilt_likelihood
            likelihood = likelihood * steady.amin((1, 2), keepdim=True)
            limit = (SMALLEST_SIZE * last.guessed_spread - last.guess).exp()[:, None, None]
            posterior = model.update_size(prior, belief, camera_velocity, limit)
        else:
            posterior = belief = correct(prior, innovation, innovation.gain * _per_filter(inlier))

        evidence = last.evidence + likelihood
        inliers = (last.inliers + inlier).clamp(max=SHAPE_MEMORY)
        updated = (
            *posterior,
            *self._adapt(last, prior, belief, interval.dt, inlier, noise),
            (evidence - evidence.amax((1, 2), keepdim=True)).clamp(min=-MAX_LOG_ODDS),
            *path,
            torch.where((attitude_inlier > 0.5)[:, None, None], observed.rotation, last.rotation),
            last.shape + (inlier / inliers)[:, None] * (observed.shape - last.shape),
            last.chi2 + inlier / inliers * (measurement.reduced_chi2.clamp(max=1.0) - last.chi2),
            inliers,
            (last.outliers + 1) * (1 - inlier),
            measurement.camera_position,
            camera_velocity,
            torch.zeros_like(elapsed),
        )
        kept = where_seen(measurement.seen, updated, (*last[: len(updated) - 1], elapsed))
        return (*kept, measurement.camera_position, last.guess, last.guessed_spread)

    def coast(self, state: State, measurement: Measurement) -> State:
        last = BankState(*state)
        return last._replace(
            unseen_for=last.unseen_for + measurement.dt, camera_position=measurement.camera_position
        )

    def read(self, state: State) -> Estimate:
        model, noise, bank = self.model, self._noise(), BankState(*state)
        least = (-bank.guess - 10 * bank.guessed_spread.clamp(max=2.0)).exp()[:, None, None]
        inverse_size = torch.maximum(bank.mean[..., INVERSE_SIZE.start], least)
        log_sizes = -inverse_size.log()
        variances = bank.covariance[..., INVERSE_SIZE.start, INVERSE_SIZE.start] / inverse_size.square()
        variances = variances.clamp(max=1.0)
        log_weights = model.log_weights(bank.evidence, log_sizes, bank.guess, bank.guessed_spread)
        weights = filter_weights(log_weights, log_sizes, bank.guess, bank.guessed_spread)
        log_size = weighted_median(weights, log_sizes, variances)
        variance = (weights * (variances + (log_sizes - log_size[:, None, None]).square())).sum((1, 2))
        size = log_size.exp()[:, None]

        interval = _shortened(bank.unseen_for, bank.camera_position - bank.seen_from)
        coast, weights = model.coast(interval), weights[..., None]
        positions = apply(coast, bank.mean)
        position = (weights * positions).sum((1, 2))
        coasted = model.coast_variance(bank.unseen_for, bank.log_noise_scale.exp(), noise)
        covariances = coast @ bank.covariance @ coast.transpose(-1, -2)
        covariances = covariances + coasted[..., None] * identity(3, size)
        covariances = covariances + outer(positions - position[:, None, None])
        covariance = (weights[..., None] * covariances).sum((1, 2))
        velocity, acceleration = model.rates(bank.mean, interval.dt, bank.camera_velocity)

        # What the model leaves out does not average away, so no size is known better than the floor.
        floor = torch.minimum((weights * noise["size_floor"][..., 0]).sum((1, 2, 3)), bank.guessed_spread)
        spread = (variance + floor.square()).sqrt()
        offset, length = position * size, bank.shape[:, :1]
        position_covariance = covariance * size.square()[:, None] + outer(offset * spread[:, None])
        depth = magnitude(offset)
        return Estimate(
            position=bank.camera_position + offset,
            velocity=(weights * velocity).sum((1, 2)) * size,
            acceleration=(weights * acceleration).sum((1, 2)) * size,
            sides=bank.shape * size,
            rotation=bank.rotation,
            position_covariance=position_covariance,
            depth=depth,
            depth_sigma=(quadratic_form(position_covariance, offset / depth[:, None]) + 1e-24).sqrt(),
            size_spread=spread,
            observable=is_observable(spread, bank.guessed_spread),
            normalised_position=position / length,
            normalised_covariance=covariance / length.square()[:, None],
        )

    def _noise(self) -> Noise:
        return {
            key: value.exp()[:, None, None, None] if value.dim() else value.exp()
            for key, value in self.log_noise.items()
        }

    def _predict(
        self, last: BankState, interval: Interval, lost: Tensor, observed: BankMeasurement, noise: Noise
    ) -> tuple[Gaussian, Innovation]:
        """Each filter's prediction, and the position's innovation. A lost object may be anywhere."""
        model = self.model
        mean, covariance = predict(
            Gaussian(last.mean, last.covariance),
            model.transition(interval, observed, noise),
            model.process_noise(interval.dt, last.log_noise_scale.exp(), lost, observed, noise),
        )
        matrix = model.eye[POSITION] + observed.drift @ model.eye[DRIFT]
        residual = observed.position[:, None, None] - apply(matrix, mean)
        anywhere = _per_filter(lost * (100 + residual.square().sum(-1).amax((1, 2))))
        prior = Gaussian(mean, torch.addcmul(covariance, anywhere, model.link(POSITION, POSITION)))
        return prior, innovate(prior, residual, matrix, observed.white)

    def _adapt(
        self, last: BankState, prior: Gaussian, belief: Gaussian, dt: Tensor, inlier: Tensor, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Raise a filter's process noise while its corrections keep one sign, and lower it otherwise."""
        states, dt = self.model.noise_states, dt[:, None, None, None]
        reduction = prior.covariance[..., states, states] - belief.covariance[..., states, states]
        expected = (reduction * identity(3, dt)).sum(-1).clamp(min=0.0) + 1e-18
        correction = (belief.mean[..., states] - prior.mean[..., states]) / expected.sqrt()
        kept = (dt / -CORRECTION_MEMORY).exp()
        recent_correction = kept * last.recent_correction + (1 + 1e-12 - kept * kept).sqrt() * correction
        # The two level axes share one noise, so that the world's yaw does not matter.
        shared = dt.new_tensor([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
        excess = recent_correction.square() @ shared / noise["tolerance"] - 1
        # So do all sizes, or chance differences in their adaptation would count as evidence between them.
        excess = (last.evidence.softmax(2)[..., None] * excess).sum(2, keepdim=True)
        rate = noise["adaptation"] * dt.clamp(max=0.1) * inlier[:, None, None, None]
        log_scale = last.log_noise_scale + rate * excess / (1 + excess / 20)
        return log_scale.clamp(*self.model.log_scale_range), recent_correction


def _per_filter(value: Float[Tensor, " batch"]) -> Float[Tensor, "batch 1 1 1 1"]:
    return value.reshape(-1, 1, 1, 1, 1)


def _shortened(elapsed: Tensor, travel: Tensor) -> Interval:
    """An interval cut down to the longest step, beyond which a covariance would lose its precision."""
    share = LONGEST_STEP / elapsed.clamp(min=LONGEST_STEP)
    return Interval(elapsed * share, travel * share[:, None])


def _gate(innovation: Innovation) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch modes sizes"]]:
    """A detection's inlier weight, from 0 to 1, and each filter's log likelihood times that weight."""
    distance = innovation.distance_squared().clamp(min=0.0)
    inlier = 1 / (1 + (distance.amin((1, 2)) / OUTLIER_GATE) ** 4)
    exponent = STUDENT_DOF + innovation.dimensions
    deviance = exponent * (1 + distance / STUDENT_DOF).log() + innovation.log_determinant()
    return inlier, deviance * (inlier[:, None, None] / -2)
