"""The default estimator. docs/reference/size_bank.md has its equations."""

import json
from importlib.resources import files
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.generic import Generic
from bbtrain.filters.bank.measurement import prepare
from bbtrain.filters.bank.motion import Motion, Step
from bbtrain.filters.bank.multicopter import Multicopter
from bbtrain.filters.bank.path import (
    ACCELERATION,
    CAMERA,
    DETECTED,
    POSITION,
    VELOCITY,
    Noise,
    Path,
    PathFilter,
)
from bbtrain.filters.bank.posterior import Posterior, Regression, ScalePosterior
from bbtrain.filters.bank.retired import RETIRED, without_retired
from bbtrain.filters.interface import (
    Estimate,
    Estimator,
    Measurement,
    Setting,
    State,
    is_observable,
    where_seen,
)
from bbtrain.filters.kalman import magnitude, quadratic_form, smoothstep
from bbtrain.geometry.algebra import inverse3, outer

MOTIONS: dict[str, type[Motion]] = {"generic": Generic, "multicopter": Multicopter}
DEFAULTS = files("bbtrain.filters.bank") / "defaults.json"  # scripts/fit_estimator.py writes it.

MIN_SPREAD = 1e-3
MAX_LOG_ODDS = 30.0  # Nats behind the best mode. The limit lets every mode recover.
LONGEST_STEP = 6.0  # Seconds. Beyond it, a covariance would lose its precision.
FEW_OUTLIERS, MANY_OUTLIERS = 3.0, 4.0  # In a row. Between them, the path is forgotten.
CAMERA_MEMORY = 0.1  # Seconds.
SHAPE_MEMORY = 100.0  # Detections.


class Track(NamedTuple):
    """The object as of the last detection, what has passed since, and the guess."""

    rotation: Float[Tensor, "batch 3 3"]
    sides: Float[Tensor, "batch 3"]  # In the object's own unit.
    wander: Float[Tensor, " batch"]  # The variance of the detected height, in that unit.
    inliers: Float[Tensor, " batch"]  # A soft count, like `outliers`.
    outliers: Float[Tensor, " batch"]  # In a row.
    seen_from: Float[Tensor, "batch 3"]
    camera_velocity: Float[Tensor, "batch 3"]
    unseen_for: Float[Tensor, " batch"]
    camera_position: Float[Tensor, "batch 3"]
    guess: Float[Tensor, "batch 1"]  # The unit, in metres.
    spread: Float[Tensor, " batch"]


class SizeBank(Estimator):
    """Follows the path in the object's own unit, and regresses the size on it, in a bank of modes.

    The guess is the only prior in metres, so only motion is evidence about the size.
    """

    name = "size_bank"
    defaults: ClassVar = json.loads(DEFAULTS.read_text())
    retired = RETIRED

    def __init__(self, motion: str, **settings: Setting) -> None:
        super().__init__(motion, **without_retired(motion, settings))
        self.model = MOTIONS[motion]()
        self.path, self.posterior = PathFilter(self.model.blocks), ScalePosterior()

    def start(self, measurement: Measurement, size: Tensor, size_spread: Tensor) -> State:
        model, noise, camera = self.model, self._noise(), measurement.camera_position
        unit, spread, zero = model.unit(measurement.sides), size_spread.clamp(min=MIN_SPREAD), 0 * size
        seen = prepare(measurement, unit, measurement.rotation[:, :, 0])
        path = self.path.start(seen, model.shape(seen.rotation, seen.sides, noise), noise)
        fit, own = model.start(spread, noise)
        as_seen = seen.rotation, seen.sides, zero, zero + 1, zero, camera, 0 * camera
        track = Track(*as_seen, zero, camera, size[:, None] * unit, spread)
        return *path, *fit, *self.posterior(fit, spread, noise.get("spurious")), *own, *track

    def step(self, state: State, measurement: Measurement) -> State:
        model, noise, coasted = self.model, self._noise(), self.coast(state, measurement)
        path, fit, posterior, own, track = self._parts(coasted)
        seen = prepare(measurement, model.unit(measurement.sides), track.rotation[:, :, 0])
        (dt, travel), shape = _interval(track), model.shape(seen.rotation, track.sides, noise)
        path = self.path.predict(path, dt, travel / track.guess, shape, noise)
        # A new track's first detection may itself be the outlier, so a young track is forgotten sooner.
        rejected = track.outliers + (MANY_OUTLIERS - track.inliers).clamp(min=0.0)
        path = self.path.forget(path, smoothstep(rejected, FEW_OUTLIERS, MANY_OUTLIERS), seen, shape, noise)

        residuals = self.path.residuals(path, seen, noise)
        weights, factor, variance, _ = model.mixture(posterior)
        residual, covariance = _at_size(residuals.columns, residuals.covariance, factor, variance)
        distance = quadratic_form(inverse3(covariance), residual).amin(1)
        inlier = 1 / (1 + (distance / noise["outlier_gate"]) ** 4)
        path = self.path.correct(path, residuals, inlier)
        at_size = residuals._replace(columns=residual[..., None], covariance=covariance)
        path = self.path.adapt(path, at_size, weights, dt, track.inliers, seen, noise)

        inliers = (track.inliers + inlier).clamp(max=SHAPE_MEMORY)
        sides = track.sides + (inlier / inliers)[:, None] * (seen.sides - track.sides)
        wander = track.wander + inlier / inliers * ((seen.sides - track.sides)[:, 2].square() - track.wander)
        known = track.guess, track.spread[:, None], wander[:, None], posterior
        step = Step(seen, dt[:, None], inlier[:, None], residuals, *known)
        path, fit, own = model.update(path, fit, own, step, noise)
        behind = (fit.evidence.amax(1, keepdim=True) - fit.evidence).clamp(max=MAX_LOG_ODDS)
        fit, slip = fit._replace(evidence=-behind), travel - step.dt * track.camera_velocity
        track = track._replace(
            rotation=torch.where((inlier > 0.5)[:, None, None], seen.rotation, track.rotation),
            sides=sides,
            wander=wander,
            inliers=inliers,
            outliers=(track.outliers + 1) * (1 - inlier),
            seen_from=track.camera_position,
            camera_velocity=track.camera_velocity + slip / step.dt.clamp(min=CAMERA_MEMORY),
            unseen_for=torch.zeros_like(dt),
        )
        updated = *path, *fit, *self.posterior(fit, track.spread, noise.get("spurious")), *own, *track
        return where_seen(measurement.seen, updated, coasted)

    def coast(self, state: State, measurement: Measurement) -> State:
        track = self._parts(state)[-1]
        unseen_for = track.unseen_for + measurement.dt
        return *state[: -len(track)], *track._replace(
            unseen_for=unseen_for, camera_position=measurement.camera_position
        )

    def read(self, state: State) -> Estimate:
        model, noise, (path, _, posterior, _, track) = self.model, self._noise(), self._parts(state)
        (dt, travel), shape = _interval(track), model.shape(track.rotation, track.sides, noise)
        path = self.path.predict(path, dt, travel / track.guess, shape, noise)
        weights, factor, variance, carried = model.mixture(posterior)
        means, covariances = _at_size(
            path.columns, path.covariance[..., POSITION, POSITION], factor, variance
        )
        mean = (weights[..., None] * means).sum(1)
        covariance = (
            weights[..., None, None] * (covariances + outer((means - mean[:, None])[..., POSITION]))
        ).sum(1)

        size = track.guess * (model.power * posterior.log_mean).exp()[:, None]
        # What the model leaves out does not average away, so no size is known better than the floor.
        floor = (posterior.weights * noise["size_floor"].square()).sum(1)
        spread = (posterior.log_variance + torch.minimum(floor, track.spread.square())).sqrt()
        offset, length = mean[:, POSITION] * size, track.sides[:, :1]
        position_covariance = covariance * size.square()[:, None] + outer(offset * spread[:, None])
        depth = magnitude(offset)
        return Estimate(
            position=track.camera_position + offset,
            velocity=mean[:, VELOCITY] * size
            + (weights * carried).sum(1, keepdim=True) * track.camera_velocity,
            acceleration=mean[:, ACCELERATION] * size,
            sides=track.sides * size,
            rotation=track.rotation,
            position_covariance=position_covariance,
            depth=depth,
            depth_sigma=(quadratic_form(position_covariance, offset / depth[:, None]) + 1e-24).sqrt(),
            size_spread=spread,
            observable=is_observable(spread, track.spread),
            normalised_position=mean[:, POSITION] / length,
            normalised_covariance=covariance / length.square()[:, None],
        )

    def _parts(self, state: State) -> tuple[Path, Regression, Posterior, Any, Track]:
        tensors, kinds = iter(state), (Path, Regression, Posterior, self.model.own_state, Track)
        return tuple(kind(*[next(tensors) for _ in kind._fields]) for kind in kinds)  # type: ignore[return-value]

    def _noise(self) -> Noise:
        return {key: value.exp() for key, value in self.log_noise.items()}


def _interval(track: Track) -> tuple[Tensor, Tensor]:
    """The time since the last detection and the camera's travel in it, both cut down to the longest step."""
    share = LONGEST_STEP / track.unseen_for.clamp(min=LONGEST_STEP)
    return track.unseen_for * share, (track.camera_position - track.seen_from) * share[:, None]


def _at_size(columns: Tensor, covariance: Tensor, factor: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of the columns, and the covariance of its first three rows, for an uncertain factor."""
    camera = columns[..., CAMERA]
    total = columns[..., DETECTED] + factor[..., None] * camera
    return total, covariance + variance[..., None, None] * outer(camera[..., :3])
