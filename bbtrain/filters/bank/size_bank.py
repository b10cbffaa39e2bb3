"""The default estimator. docs/estimators.md explains the method."""

from typing import ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.excitation import PathFit, empty_fit, excitation, extend
from bbtrain.filters.bank.generic import Generic
from bbtrain.filters.bank.ladder import member_weights, weighted_median
from bbtrain.filters.bank.motion import DRIFT, INVERSE_SIZE, POSITION, Interval, Motion
from bbtrain.filters.bank.multicopter import Multicopter
from bbtrain.filters.bank.sighting import Noise, Sighting, sight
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

LEAST_SPREAD = 1e-3
SMALLEST_SIZE = 5.0  # In spreads below the guess.
LONGEST_ODDS = 60.0  # In nats. No member falls further behind, so that each can come back.
WILD = 50.0  # The squared distance from every member at which a detection is half believed.
TAILS = 8.0  # Degrees of freedom of the Student's t likelihood.
LONG_GAP, LONGEST_STEP = 3.0, 6.0  # Seconds. Between them, the path before a gap is forgotten.
FEW_REFUSALS, MANY_REFUSALS = 3.0, 4.0  # Between them, so is a path that the detections keep denying.
# Seconds. After such a gap, a multicopter's acceleration must be found again before its size may move.
BREAK = 0.5, 1.5
SURPRISE_MEMORY = CAMERA_MEMORY = 0.1  # Seconds.
STARTLED = 15.0  # The squared surprise at which a member half stops learning the size.
SHAPE_MEMORY = 100.0  # Detections.


class BankState(NamedTuple):
    """The bank as of the last detection, and what has passed since."""

    mean: Float[Tensor, "batch kinds sizes n"]
    covariance: Float[Tensor, "batch kinds sizes n n"]
    log_level: Float[Tensor, "batch kinds sizes 3"]  # Of the process noise, by axis.
    surprise: Float[Tensor, "batch kinds sizes 3"]  # Recent corrections, in standard deviations.
    evidence: Float[Tensor, "batch kinds sizes"]
    path_normal: Float[Tensor, "batch 3 3"]
    path_moments: Float[Tensor, "batch 3 4"]
    rotation: Float[Tensor, "batch 3 3"]
    shape: Float[Tensor, "batch 3"]
    misfit: Float[Tensor, " batch"]
    sightings: Float[Tensor, " batch"]
    refusals: Float[Tensor, " batch"]
    seen_from: Float[Tensor, "batch 3"]
    camera_velocity: Float[Tensor, "batch 3"]
    unseen_for: Float[Tensor, " batch"]
    camera_position: Float[Tensor, "batch 3"]
    guess: Float[Tensor, " batch"]  # The logarithm of the object's own unit, in metres.
    guessed_spread: Float[Tensor, " batch"]


class SizeBank(Estimator):
    """Kalman filters in the object's own unit, in which the detection is linear and ρ = 1 / size is a state.

    Each member covers a narrow range of sizes and one kind of motion or noise, and is weighted by how well it
    predicts. No prior but the guess is in metres, so that only motion can vote for a size.
    """

    name = "size_bank"
    defaults: ClassVar = {name: motion.defaults for name, motion in MOTIONS.items()}

    def __init__(self, motion: str, **settings: Setting) -> None:
        super().__init__(motion, **settings)
        self.model = MOTIONS[motion]()

    def start(self, measurement: Measurement, size: Tensor, size_spread: Tensor) -> State:
        model, noise, eye = self.model, self._noise(), self.model.eye
        unit = model.unit(measurement.sides)
        sighting = sight(measurement, unit, measurement.rotation[:, :, 0], measurement.misfit, noise)
        guess, spread = (size * unit[:, 0]).log(), size_spread.clamp(min=LEAST_SPREAD)
        inverse_size = (-model.ladder.log_sizes(guess, spread)).exp()[..., None] * torch.ones_like(
            noise["prior"][..., 0]
        )

        mean = sighting.position[:, None, None] @ eye[POSITION] + inverse_size * eye[INVERSE_SIZE]
        mean, covariance = model.start(mean, sighting, noise)
        drifted = eye[DRIFT] - sighting.drift @ eye[POSITION]
        covariance = (
            covariance
            + eye[POSITION].T @ sighting.white @ eye[POSITION]
            + drifted.transpose(-1, -2) @ drifted
            + outer(inverse_size * model.ladder.widths(spread)[..., None] * eye[INVERSE_SIZE])
        )
        zero, by_axis = torch.zeros_like(size), torch.zeros_like(mean[..., :3])
        path = extend(empty_fit(sighting.position), sighting.position, zero, zero, zero + 1, zero)
        evidence = by_axis[..., 0] + noise["prior"][..., 0, 0].log()
        return BankState(
            mean, covariance, by_axis, by_axis, evidence, *path, sighting.rotation, sighting.shape,
            measurement.misfit.clamp(max=1.0), zero + 1, zero, measurement.camera_position,
            torch.zeros_like(sighting.position), zero, measurement.camera_position, guess, spread,
        )  # fmt: skip

    def step(self, state: State, measurement: Measurement) -> State:
        model, noise, last = self.model, self._noise(), BankState(*state)
        sighting = sight(
            measurement, model.unit(measurement.sides), last.rotation[:, :, 0], last.misfit, noise
        )
        elapsed = last.unseen_for + measurement.dt
        interval = _shortened(elapsed, measurement.camera_position - last.seen_from)
        # A new track's first detection may be the wild one, so few sightings withstand few refusals.
        denials = last.refusals + (MANY_REFUSALS - last.sightings).clamp(min=0.0)
        lost = torch.maximum(
            smoothstep(elapsed, LONG_GAP, LONGEST_STEP), smoothstep(denials, FEW_REFUSALS, MANY_REFUSALS)
        )
        prior, innovation = self._predict(last, interval, lost, sighting, noise)
        trust, likelihood = _judge(innovation)
        slip = interval.travel - interval.dt[:, None] * last.camera_velocity
        camera_velocity = last.camera_velocity + slip / interval.dt.clamp(min=CAMERA_MEMORY)[:, None]

        path, attitude_trust = PathFit(last.path_normal, last.path_moments), trust
        if isinstance(model, Multicopter):
            unbroken = (1 - lost) * (1 - smoothstep(elapsed, *BREAK))
            path = extend(path, sighting.position, interval.travel[:, 2], interval.dt, trust, unbroken)
            # Until the process noise catches up with a manoeuvre, its errors would be put down to the size.
            calm = 1 / (1 + (last.surprise.square().sum(-1) / STARTLED).square())
            excited = excitation(path, sighting, (-last.guess).exp(), noise["coherent_drift"])[..., None]
            learning = 1 - (1 - excited * calm)[..., None, None] * model.eye[INVERSE_SIZE].T
            belief = correct(prior, innovation, innovation.gain * (_per_member(trust) * learning))
            tilt = model.tilt_innovation(belief, sighting, noise)
            tilt_trust, tilt_likelihood = _judge(tilt)
            attitude_trust = trust * tilt_trust
            belief = correct(belief, tilt, tilt.gain * (_per_member(attitude_trust) * learning))
            likelihood = (likelihood + trust[:, None, None] * tilt_likelihood) * calm.amin(
                (1, 2), keepdim=True
            )
            most = (SMALLEST_SIZE * last.guessed_spread - last.guess).exp()[:, None, None]
            settled = model.settle(prior, belief, camera_velocity, most)
        else:
            settled = belief = correct(prior, innovation, innovation.gain * _per_member(trust))

        evidence = last.evidence + likelihood
        sightings = (last.sightings + trust).clamp(max=SHAPE_MEMORY)
        updated = (
            *settled,
            *self._adapt(last, prior, belief, interval.dt, trust, noise),
            (evidence - evidence.amax((1, 2), keepdim=True)).clamp(min=-LONGEST_ODDS),
            *path,
            torch.where((attitude_trust > 0.5)[:, None, None], sighting.rotation, last.rotation),
            last.shape + (trust / sightings)[:, None] * (sighting.shape - last.shape),
            last.misfit + trust / sightings * (measurement.misfit.clamp(max=1.0) - last.misfit),
            sightings,
            (last.refusals + 1) * (1 - trust),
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
        votes = model.votes(bank.evidence, log_sizes, bank.guess, bank.guessed_spread)
        weights = member_weights(votes, log_sizes, bank.guess, bank.guessed_spread)
        log_size = weighted_median(weights, log_sizes, variances)
        variance = (weights * (variances + (log_sizes - log_size[:, None, None]).square())).sum((1, 2))
        size = log_size.exp()[:, None]

        interval = _shortened(bank.unseen_for, bank.camera_position - bank.seen_from)
        coast, weights = model.coast(interval), weights[..., None]
        positions = apply(coast, bank.mean)
        position = (weights * positions).sum((1, 2))
        coasted = model.coast_variance(bank.unseen_for, bank.log_level.exp(), noise)
        covariances = coast @ bank.covariance @ coast.transpose(-1, -2) + coasted[..., None] * identity(
            3, size
        )
        covariance = (weights[..., None] * (covariances + outer(positions - position[:, None, None]))).sum(
            (1, 2)
        )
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
        self, last: BankState, interval: Interval, lost: Tensor, sighting: Sighting, noise: Noise
    ) -> tuple[Gaussian, Innovation]:
        """Carry the members to a sighting, and compare their positions. A lost object may be anywhere."""
        model = self.model
        mean, covariance = predict(
            Gaussian(last.mean, last.covariance),
            model.transition(interval, sighting, noise),
            model.process_noise(interval.dt, last.log_level.exp(), lost, sighting, noise),
        )
        matrix = model.eye[POSITION] + sighting.drift @ model.eye[DRIFT]
        residual = sighting.position[:, None, None] - apply(matrix, mean)
        anywhere = _per_member(lost * (100 + residual.square().sum(-1).amax((1, 2))))
        prior = Gaussian(mean, torch.addcmul(covariance, anywhere, model.link(POSITION, POSITION)))
        return prior, innovate(prior, residual, matrix, sighting.white)

    def _adapt(
        self, last: BankState, prior: Gaussian, belief: Gaussian, dt: Tensor, trust: Tensor, noise: Noise
    ) -> tuple[Tensor, Tensor]:
        """Raise a member's process noise while its corrections keep one sign, and lower it otherwise."""
        driven, dt = self.model.driven, dt[:, None, None, None]
        learned = prior.covariance[..., driven, driven] - belief.covariance[..., driven, driven]
        expected = (learned * identity(3, dt)).sum(-1).clamp(min=0.0) + 1e-18
        correction = (belief.mean[..., driven] - prior.mean[..., driven]) / expected.sqrt()
        kept = (dt / -SURPRISE_MEMORY).exp()
        surprise = kept * last.surprise + (1 + 1e-12 - kept * kept).sqrt() * correction
        # The two level axes share one noise, so that the world's yaw does not matter.
        excess = (
            surprise.square() @ dt.new_tensor([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]) / noise["tolerance"]
            - 1
        )
        # So do all sizes, or the luck of their adaptation would count as evidence between them.
        excess = (last.evidence.softmax(2)[..., None] * excess).sum(2, keepdim=True)
        pace = noise["adaptation"] * dt.clamp(max=0.1) * trust[:, None, None, None]
        return (last.log_level + pace * excess / (1 + excess / 20)).clamp(*self.model.level_range), surprise


def _per_member(value: Float[Tensor, " batch"]) -> Float[Tensor, "batch 1 1 1 1"]:
    return value.reshape(-1, 1, 1, 1, 1)


def _shortened(elapsed: Tensor, travel: Tensor) -> Interval:
    """An interval cut down to the longest step, beyond which a covariance would lose its precision."""
    share = LONGEST_STEP / elapsed.clamp(min=LONGEST_STEP)
    return Interval(elapsed * share, travel * share[:, None])


def _judge(innovation: Innovation) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch kinds sizes"]]:
    """How far to believe a detection, and each member's log likelihood, weighted by that."""
    distance = innovation.distance_squared().clamp(min=0.0)
    trust = 1 / (1 + (distance.amin((1, 2)) / WILD) ** 4)
    exponent = TAILS + innovation.dimensions
    return trust, (exponent * (1 + distance / TAILS).log() + innovation.log_determinant()) * (
        trust[:, None, None] / -2
    )
