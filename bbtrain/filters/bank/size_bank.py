"""The default estimator. docs/reference/size_bank.md has its equations."""

from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from bbtrain.filters.bank.generic import Generic
from bbtrain.filters.bank.measurement import prepare
from bbtrain.filters.bank.motion import Motion, Posterior, Step
from bbtrain.filters.bank.multicopter import Multicopter
from bbtrain.filters.bank.path import (
    CAMERA,
    DETECTED,
    DRIFT,
    FORCE,
    POSITION,
    VELOCITY,
    Noise,
    Path,
    PathFilter,
)
from bbtrain.filters.bank.prior import TAIL_SPREAD, with_tail
from bbtrain.filters.interface import (
    LONGEST_STEP,
    MIN_SPREAD,
    Estimate,
    Estimator,
    Measurement,
    Setting,
    State,
    fitted_defaults,
    is_observable,
    where_seen,
)
from bbtrain.filters.kalman import magnitude, quadratic_form, smoothstep
from bbtrain.geometry.algebra import inverse3, normalise, outer

MOTIONS: dict[str, type[Motion]] = {"generic": Generic, "multicopter": Multicopter}

# For a motion that lacks these settings.
WITHOUT = dict.fromkeys(
    ("drag", "swell", "lasting_size", "lasting_range", "lasting_drift", "trusted_range"), 0.0
)
WITHOUT["depth_adaptation"] = 1.0
FEW_OUTLIERS, MANY_OUTLIERS = 3.0, 4.0  # In a row. Between them, the path is forgotten.
CAMERA_MEMORY = 0.1  # Seconds.
SHAPE_MEMORY = 100.0  # Detections.


class Track(NamedTuple):
    """The object as of the last detection, what has passed since, and the guess."""

    rotation: Float[Tensor, "batch 3 3"]
    sides: Float[Tensor, "batch 3"]  # In the object's own unit.
    unexplained: Float[Tensor, " batch"]  # The mean of `Detection.unexplained`.
    inliers: Float[Tensor, " batch"]  # A soft count, like `outliers`.
    outliers: Float[Tensor, " batch"]  # In a row.
    seen_from: Float[Tensor, "batch 3"]
    camera_velocity: Float[Tensor, "batch 3"]
    unseen_for: Float[Tensor, " batch"]
    camera_position: Float[Tensor, "batch 3"]
    guess: Float[Tensor, "batch 1"]  # The unit, in metres.
    spread: Float[Tensor, " batch"]
    overruled: Float[Tensor, " batch"]  # The probability that the size lies in the prior's tail.


class SizeBank(Estimator):
    """Follows the path in the object's own unit, and finds the size by a bank of regressions on it.

    The guess is the only prior in metres, so only motion is evidence about the size.
    """

    name = "size_bank"
    defaults: ClassVar = fitted_defaults(name)

    def __init__(self, motion: str, **settings: Setting) -> None:
        super().__init__(motion, **settings)
        self.model = MOTIONS[motion]()
        self.path = PathFilter(self.model.columns)

    def start(self, measurement: Measurement, size: Tensor, size_spread: Tensor) -> State:
        model, noise, camera = self.model, self._noise(), measurement.camera_position
        unit, spread, zero = model.unit(measurement.sides), size_spread.clamp(min=MIN_SPREAD), 0 * size
        seen = prepare(measurement, unit, measurement.rotation[:, :, 0])
        path = self.path.start(seen, model.shape(seen.rotation, seen.sides, noise), noise)
        fit = model.start(seen, spread.clamp(min=TAIL_SPREAD), noise)
        as_seen = seen.rotation, seen.sides, seen.unexplained, zero + 1, zero, camera, 0 * camera
        track = Track(*as_seen, zero, camera, size[:, None] * unit, spread, zero)
        return self._state(path, fit, track, noise)

    def step(self, state: State, measurement: Measurement) -> State:
        model, noise, coasted = self.model, self._noise(), self.coast(state, measurement)
        path, fit, posterior, track = self._parts(coasted)
        seen = prepare(measurement, model.unit(measurement.sides), track.rotation[:, :, 0])
        (dt, travel), shape = _interval(track), model.shape(seen.rotation, track.sides, noise)
        path = self.path.predict(path, dt, travel / track.guess, shape, noise)
        # A new track's first detection may itself be the outlier, so a young track is forgotten sooner.
        rejected = track.outliers + (MANY_OUTLIERS - track.inliers).clamp(min=0.0)
        path = self.path.forget(path, smoothstep(rejected, FEW_OUTLIERS, MANY_OUTLIERS), seen, shape, noise)

        residuals = self.path.residuals(path, seen, noise)
        residual, covariance = _at_size(residuals.columns, residuals.covariance, posterior)
        distance = quadratic_form(inverse3(covariance), residual).amin(1)
        inlier = 1 / (1 + (distance / noise["outlier_gate"]) ** 4)
        scale = posterior.log_mean.exp()[:, None]
        step = Step(seen, dt[:, None], inlier[:, None], residuals, track.guess, scale)
        path = self.path.correct(*model.drive(path, fit, step, noise), inlier)
        at_size = residuals._replace(columns=residual[..., None], covariance=covariance)
        path = self.path.adapt(path, at_size, posterior.weights, dt, track.inliers, seen, noise)

        inliers = (track.inliers + inlier).clamp(max=SHAPE_MEMORY)
        sides = track.sides + (inlier / inliers)[:, None] * (seen.sides - track.sides)
        fit, slip = model.update(fit, path, step, noise), travel - step.dt * track.camera_velocity
        track = track._replace(
            rotation=torch.where((inlier > 0.5)[:, None, None], seen.rotation, track.rotation),
            sides=sides,
            unexplained=track.unexplained + inlier / inliers * (seen.unexplained - track.unexplained),
            inliers=inliers,
            outliers=(track.outliers + 1) * (1 - inlier),
            seen_from=track.camera_position,
            camera_velocity=track.camera_velocity + slip / step.dt.clamp(min=CAMERA_MEMORY),
            unseen_for=torch.zeros_like(dt),
        )
        return where_seen(measurement.seen, self._state(path, fit, track, noise), coasted)

    def coast(self, state: State, measurement: Measurement) -> State:
        track = self._parts(state)[-1]
        unseen_for = track.unseen_for + measurement.dt
        return *state[: -len(track)], *track._replace(
            unseen_for=unseen_for, camera_position=measurement.camera_position
        )

    def read(self, state: State) -> Estimate:
        model, noise, (path, _, posterior, track) = self.model, self._noise(), self._parts(state)
        (dt, travel), shape = _interval(track), model.shape(track.rotation, track.sides, noise)
        path = self.path.predict(path, dt, travel / track.guess, shape, noise)
        weights, carried = posterior.weights, (posterior.weights * posterior.spurious).sum(1, keepdim=True)
        means, covariances = _at_size(path.columns, path.covariance[..., POSITION, POSITION], posterior)
        mean = (weights[..., None] * means).sum(1)
        covariance = (
            weights[..., None, None] * (covariances + outer((means - mean[:, None])[..., POSITION]))
        ).sum(1)

        size, spread = track.guess * posterior.log_mean.exp()[:, None], posterior.log_variance.sqrt()
        # The size needs a range that is smoothed hard. The depth gets the rest back, unless it is so much
        # that the cuboid must have swollen.
        drift = noise["depth_drift"] * (normalise(mean[:, POSITION]) * mean[:, DRIFT]).sum(-1)
        trusted, unexplained = noise["trusted_range"] ** 4, track.unexplained.clamp(min=0.0)
        back = drift * trusted / (trusted + drift**4 + 1e-36)
        position = mean[:, POSITION] * back.exp()[:, None]
        offset, length = position * size, track.sides[:, :1]
        lasting = posterior.log_variance + noise["lasting_range"] ** 2 * unexplained
        lasting = lasting + (noise["lasting_drift"] * drift) ** 2
        position_covariance = covariance * size.square()[:, None] + lasting[:, None, None] * outer(offset)
        depth = magnitude(offset)
        return Estimate(
            position=track.camera_position + offset,
            velocity=mean[:, VELOCITY] * size + carried * track.camera_velocity,
            acceleration=(mean[:, FORCE] - noise["drag"] * mean[:, VELOCITY]) * size,
            sides=track.sides * size,
            rotation=track.rotation,
            position_covariance=position_covariance,
            depth=depth,
            depth_sigma=(quadratic_form(position_covariance, offset / depth[:, None]) + 1e-24).sqrt(),
            size_spread=spread,
            observable=is_observable(spread, torch.where(track.overruled > 0.5, TAIL_SPREAD, track.spread)),
            normalised_position=position / length,
            normalised_covariance=covariance / length.square()[:, None],
        )

    def _state(self, path: Path, fit: Any, track: Track, noise: Noise) -> State:
        """With the posterior, which is so computed once for each detection."""
        broad, likelihood = track.spread.clamp(min=TAIL_SPREAD), self.model.likelihood(fit, noise)
        alone = self.model.posterior(likelihood, broad, noise)
        # What the model leaves out does not average away, so motion fixes no size better than the floor.
        floor = noise["size_floor"].square() + noise["lasting_size"] ** 2 * track.unexplained.clamp(min=0.0)
        variance = alone.log_variance + floor * (1 - alone.log_variance / broad.square())
        mean, variance, tail = with_tail(alone.log_mean, variance, track.spread)
        _, _, *modes = self.model.posterior(likelihood, track.spread + tail * (broad - track.spread), noise)
        return *path, *fit, mean, variance, *modes, *track._replace(overruled=tail)

    def _parts(self, state: State) -> tuple[Path, Any, Posterior, Track]:
        tensors, kinds = iter(state), (Path, self.model.regression, Posterior, Track)
        return tuple(kind(*[next(tensors) for _ in kind._fields]) for kind in kinds)  # type: ignore[return-value]

    def _noise(self) -> Noise:
        return WITHOUT | {key: value.exp() for key, value in self.log_noise.items()}  # type: ignore[return-value]


def _interval(track: Track) -> tuple[Tensor, Tensor]:
    """The time since the last detection and the camera's travel in it, both cut down to the longest step."""
    share = LONGEST_STEP / track.unseen_for.clamp(min=LONGEST_STEP)
    return track.unseen_for * share, (track.camera_position - track.seen_from) * share[:, None]


def _at_size(columns: Tensor, covariance: Tensor, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """The path at an uncertain size, and the covariance of its first three rows."""
    camera = columns[..., CAMERA]
    total = columns[..., DETECTED] + posterior.mean[..., None] * camera
    return total, covariance + posterior.variance[..., None, None] * outer(camera[..., :3])
