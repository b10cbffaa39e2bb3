"""Hand-eye calibration with an unknown clock offset.

Solves  world_from_body(t + offset) @ X = Y @ observed(t).  For a camera on the body, observed is
board_from_camera, X is body_from_camera and Y is world_from_board. For a fixed camera and a board on the
body, observed is camera_from_board, X is body_from_board and Y is world_from_camera.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.labelling.clock import overlapping_offsets
from bbtrain.labelling.gaps import Body
from bbtrain.labelling.numerics import at_most, cauchy_weights, highest_peaks
from bbtrain.reports.calibration import Residuals
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import invert, pose_from_rotation, pose_to_mapping, quaternion_of, to_z_up
from bbtrain.runtime.geometry.trajectory import Trajectory

MIN_POSES = 10
_MOST_POSES = 4000
_SEARCH_STEP = 0.02
_LEAST_SECOND_AXIS = np.radians(2.0)
# Beyond these, in metres, radians and seconds, an answer is refused.
_WORST_DEVIATION = (0.02, np.radians(1.0), 0.02)
_WORST_RESIDUAL = (0.1, np.radians(5.0))
_OUTLIER = 5.0  # Times the median residual.


@dataclass(frozen=True)
class Calibration:
    fixed: bool
    pose: np.ndarray  # body_from_camera, or world_from_camera if fixed.
    clock_offset: float
    deviation: tuple[float, float, float]  # Of the position, the attitude and the offset.
    residuals: Residuals

    def as_mapping(self) -> dict[str, object]:
        """The content of calibration.yaml."""
        millimetres, degrees = self.residuals.root_mean_squares()
        return {
            "pose": pose_to_mapping(self.pose),
            "fixed": self.fixed,
            "clock_offset": round(self.clock_offset, 6),
            "residual_mm": round(millimetres, 3),
            "residual_deg": round(degrees, 4),
        }

    def describe(self) -> list[str]:
        position, attitude, offset = self.deviation
        millimetres, degrees = self.residuals.root_mean_squares()
        x, y, z = self.pose[:3, 3]
        outliers = self.residuals.outliers
        place = "in the room" if self.fixed else "on its body"
        certainty = f"± {1000 * offset:.1f} ms" if offset else "as given"
        return [
            f"The camera is at ({x:.4f}, {y:.4f}, {z:.4f}) m {place}, "
            f"± {1000 * position:.1f} mm and {np.degrees(attitude):.2f} degrees.",
            f"The clock offset is {self.clock_offset:.4f} s, {certainty}.",
            f"Residuals are {millimetres:.1f} mm and {degrees:.2f} degrees (RMS), "
            f"leaving out {outliers.sum()} outliers among {len(outliers)} poses.",
        ]


@dataclass(frozen=True)
class _Fit:
    x: np.ndarray
    y: np.ndarray
    offset: float

    def moved(self, step: np.ndarray) -> "_Fit":
        return _Fit(_perturbed(self.x, step[:6]), _perturbed(self.y, step[6:12]), self.offset + step[12])


@dataclass(frozen=True)
class _Streams:
    """The two streams of poses: the motion capture's, and those that the camera observed."""

    body: Body
    up: str
    times: np.ndarray
    observed: np.ndarray

    def tracked(self, offset: float) -> np.ndarray:
        return to_z_up(self.body.at(self.times + offset), self.up)

    def __getitem__(self, rows: slice | np.ndarray) -> "_Streams":
        return replace(self, times=self.times[rows], observed=self.observed[rows])

    def overlapping(self, offset: float) -> "_Streams":
        """The observations that have a tracked pose at this offset and near it."""
        known = np.all(
            [np.isfinite(self.tracked(offset + shift)[:, 0, 0]) for shift in (-0.03, 0, 0.03)], axis=0
        )
        if known.sum() < MIN_POSES:
            known = np.isfinite(self.tracked(offset)[:, 0, 0])
        return self[known]

    def errors(self, fit: _Fit) -> np.ndarray:
        """Position and rotation vector [N, 6] between the two sides of the equation."""
        gap = invert(fit.y @ self.observed) @ self.tracked(fit.offset) @ fit.x
        return np.c_[gap[:, :3, 3], _rotation_vectors(gap)]

    def typical_errors(self, fit: _Fit) -> np.ndarray:
        return np.nanmedian(np.linalg.norm(self.errors(fit).reshape(-1, 2, 3), axis=-1), axis=0)


def calibrate(
    body: Body,
    board_from_camera: Trajectory,
    up: str = "z",
    fixed: bool = False,
    clock_offset: float | None = None,
) -> Calibration:
    """Raises InputError if the motion cannot fix the answer, or if the two streams do not agree."""
    if (count := min(len(board_from_camera), len(body.trajectory))) < MIN_POSES:
        raise InputError(f"there are only {count} poses, and {MIN_POSES} are needed: record for longer")
    thinned = board_from_camera[at_most(_MOST_POSES, len(board_from_camera))]
    streams = _Streams(body, up, thinned.times, invert(thinned.poses) if fixed else thinned.poses)
    _check_two_axes(body.trajectory.poses[at_most(_MOST_POSES, len(body.trajectory))])
    offset = _best_offset(streams) if clock_offset is None else clock_offset
    streams = streams.overlapping(offset)
    if len(streams.times) < MIN_POSES:
        raise InputError(
            f"the streams hardly overlap at a clock offset of {offset:g} s: correct clock_offset="
        )
    _check_two_axes(streams.tracked(offset))
    fit, covariance = _refine(streams, _closed_form(streams, offset)[0], clock_offset is None)
    _check_agreement(streams, fit, fixed, clock_offset is None)

    variances = np.diag(covariance)
    wanted = variances[6:12] if fixed else variances[:6]
    deviation = (float(wanted[:3].sum() ** 0.5), float(wanted[3:].sum() ** 0.5), float(variances[12] ** 0.5))
    if not deviation[2] < _WORST_DEVIATION[2]:
        raise InputError(
            "the motion is too slow to fix the clock offset: move more briskly, or give clock_offset="
        )
    if not np.all(np.less(deviation, _WORST_DEVIATION)):
        raise InputError(
            f"the motion fixes the pose only to {1000 * deviation[0]:.0f} mm and "
            f"{np.degrees(deviation[1]):.1f} degrees: record for longer, and turn further about all axes"
        )
    return Calibration(
        fixed, fit.y if fixed else fit.x, float(fit.offset), deviation, _residuals(streams, fit)
    )


def _rotation_vectors(poses: np.ndarray) -> np.ndarray:
    quaternions = quaternion_of(poses)
    half_angles = np.arctan2(
        np.linalg.norm(quaternions[..., :3], axis=-1, keepdims=True), quaternions[..., 3:]
    )
    return 2 * quaternions[..., :3] / np.sinc(half_angles / np.pi)


def _perturbed(pose: np.ndarray, step: np.ndarray) -> np.ndarray:
    return pose @ pose_from_rotation(step[:3], Rotation.from_rotvec(step[3:]).as_matrix())


def _check_two_axes(poses: np.ndarray) -> None:
    """A direction in the body that never swings leaves the position along it, and the turn about it, free."""
    rotations = poses[:, :3, :3]
    axis = np.linalg.svd(rotations.mean(axis=0))[2][0]
    directions = rotations @ axis
    swing = np.percentile(np.linalg.norm(directions - np.median(directions, axis=0), axis=-1), 90)
    if swing < _LEAST_SECOND_AXIS:
        raise InputError(
            f"the body turns about one axis at most (by {np.degrees(swing):.1f} degrees about any other), "
            "which cannot fix the pose: record again, turning it by 20 degrees or more about all three axes"
        )


def _pairs(times: np.ndarray, span: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices of poses, and of those about `span` seconds after them."""
    first = np.arange(len(times) - 1)[at_most(most, len(times))]
    return first, np.clip(np.searchsorted(times, times[first] + span), first + 1, len(times) - 1)


def _best_offset(streams: _Streams) -> float:
    """Match the angles turned, which depend on neither X nor Y; full solutions then decide between peaks."""
    log = streams.body.trajectory.times
    offsets = overlapping_offsets((log[0], log[-1]), (streams.times[0], streams.times[-1]), _SEARCH_STEP)
    first, second = _pairs(streams.times, 0.5, 200)
    turned = np.linalg.norm(
        _rotation_vectors(invert(streams.observed[first]) @ streams.observed[second]), axis=-1
    )
    ticks = np.arange(log[0] - _SEARCH_STEP, log[-1] + 2 * _SEARCH_STEP, _SEARCH_STEP)
    attitudes = quaternion_of(streams.body.at(ticks))

    def match(offsets: np.ndarray) -> np.ndarray:
        at = np.rint((offsets[:, None] + streams.times[np.r_[first, second]] - ticks[0]) / _SEARCH_STEP)
        before, after = np.split(attitudes[np.clip(at, 0, len(ticks) - 1).astype(int)], 2, axis=1)
        angles = 2 * np.arccos(np.minimum(np.abs(np.sum(before * after, axis=-1)), 1))
        return np.nansum(1 / (1 + ((angles - turned) / (0.15 * turned.mean() + 1e-3)) ** 2), axis=1)

    curve = np.concatenate([match(chunk) for chunk in np.array_split(offsets, -(-len(offsets) // 1000))])
    scored = []
    for offset in offsets[highest_peaks(curve, 6, distance=round(0.5 / _SEARCH_STEP))]:
        shared = streams.overlapping(offset)
        if len(shared.times) >= MIN_POSES:
            shared = shared[at_most(200, len(shared.times))]
            # Either way round, so that inverted poses are diagnosed at the right offset.
            fits = [
                (one, _refine(one, _closed_form(one, offset)[0], True, 4)[0])
                for one in (shared, _inverted(shared))
            ]
            errors, fit = min(
                ((one.typical_errors(fit), fit) for one, fit in fits), key=lambda item: item[0][1]
            )
            scored.append((errors + 1e-4, fit.offset))
    if not scored:
        raise InputError(
            "the streams do not overlap at any clock offset: check that they are of the same take"
        )
    scored.sort(key=lambda item: item[0][1])
    least, best = scored[0]
    for errors, offset in scored[1:]:
        if abs(offset - best) > 0.25 and (errors < 1.3 * least).all() and least[1] < _WORST_RESIDUAL[1]:
            raise InputError(
                f"clock offsets of {best:.3f} s and {offset:.3f} s fit equally well, "
                "as the motion repeats itself: move less regularly, or give clock_offset="
            )
    return float(best)


def _inverted(streams: _Streams) -> _Streams:
    return replace(streams, observed=invert(streams.observed))


def _closed_form(streams: _Streams, offset: float) -> tuple[_Fit, float]:
    """A robust first solution, and the factor by which the observed positions would best be scaled."""
    tracked, observed = streams.tracked(offset), streams.observed
    first, second = np.hstack(
        [_pairs(streams.times, span, 300) for span in (0.5, 2.0, np.ptp(streams.times) / 3)]
    )
    body_turns, camera_turns = (
        _rotation_vectors(invert(poses[first]) @ poses[second]) for poses in (tracked, observed)
    )
    weights = cauchy_weights(
        np.abs(np.linalg.norm(body_turns, axis=1) - np.linalg.norm(camera_turns, axis=1))
    )
    for _ in range(5):
        turn_x = _nearest_rotation((body_turns.T * weights) @ camera_turns)
        weights = cauchy_weights(np.linalg.norm(body_turns - camera_turns @ turn_x.T, axis=1))
    each = tracked[:, :3, :3] @ turn_x @ observed[:, :3, :3].swapaxes(1, 2)
    weights = np.ones(len(each))
    for _ in range(5):
        turn_y = _nearest_rotation(np.tensordot(weights, each, 1))
        weights = cauchy_weights(np.linalg.norm(each - turn_y, axis=(1, 2)))

    # tracked_rotation @ x - y - scale * turn_y @ seen_position = -tracked_position
    reach = (observed[:, :3, 3] @ turn_y.T)[..., None]
    design = np.concatenate([tracked[:, :3, :3], np.broadcast_to(-np.eye(3), each.shape), -reach], axis=2)
    scale = _robust_solve(design, -tracked[:, :3, 3], weights)[6]
    positions = _robust_solve(design[..., :6], reach[..., 0] - tracked[:, :3, 3], weights)
    x, y = pose_from_rotation(positions[:3], turn_x), pose_from_rotation(positions[3:], turn_y)
    return _Fit(x, y, offset), float(scale)


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return np.asarray(left * [1, 1, np.linalg.det(left @ right)] @ right)


def _robust_solve(design: np.ndarray, wanted: np.ndarray, weights: np.ndarray) -> np.ndarray:
    for _ in range(5):
        root = weights[:, None] ** 0.5
        solution = np.linalg.lstsq(
            (design * root[..., None]).reshape(-1, design.shape[2]), (wanted * root).ravel(), rcond=None
        )[0]
        weights = cauchy_weights(np.linalg.norm(design @ solution - wanted, axis=1))
    return solution


def _refine(streams: _Streams, fit: _Fit, free_offset: bool, rounds: int = 20) -> tuple[_Fit, np.ndarray]:
    """Reweighted Gauss-Newton. Returns the covariance [13, 13] of X, Y and the offset as well."""
    free = 13 if free_offset else 12
    sizes = np.r_[np.full(12, 1e-6), 0.01]  # The offset's is wide, or the slope would be the log's noise.
    for _ in range(rounds):
        errors = streams.errors(fit)
        deltas = np.diag(sizes)
        columns = [
            (streams.errors(fit.moved(delta)) - errors) / size
            for delta, size in zip(deltas[:12], sizes, strict=False)
        ]
        if free_offset:
            ahead, behind = (streams.errors(fit.moved(sign * deltas[12])) for sign in (1, -1))
            columns.append(np.nan_to_num(ahead - behind) / (2 * sizes[12]))
        known = np.isfinite(errors[:, 0])
        if known.sum() < MIN_POSES // 2:
            return fit, np.full((13, 13), np.inf)
        errors, jacobian = errors[known], np.stack(columns, axis=-1)[known]
        whiten = _whitening(errors)
        errors, jacobian = errors @ whiten.T, whiten @ jacobian
        weights = cauchy_weights(np.linalg.norm(errors, axis=1))
        gradients = np.einsum("n,nai,na->ni", weights, jacobian, errors)
        flat = (jacobian * weights[:, None, None] ** 0.5).reshape(-1, free)
        inverse = np.linalg.inv(flat.T @ flat + 1e-6 * np.eye(free))
        step = np.zeros(13)
        step[:free] = -inverse @ gradients.sum(axis=0)
        step[12] = np.clip(step[12], -0.1, 0.1)
        fit = fit.moved(step)
        if np.abs(step).max() < 1e-6:
            break
    # Errors are correlated in neighbouring frames, so the sandwich covariance is over blocks of time.
    blocks = np.array([part.sum(axis=0) for part in np.array_split(gradients, min(len(gradients), 15))])
    spread = inverse @ blocks.T @ blocks @ inverse
    covariance = np.zeros((13, 13))
    covariance[:free, :free] = np.maximum(spread, inverse)
    return fit, covariance


def _whitening(errors: np.ndarray) -> np.ndarray:
    """A matrix that makes the inliers' errors independent and of unit size.

    A board's tilt is uncertain, and an error in it moves the camera sideways too, so the two go together.
    """
    typical = np.median(np.linalg.norm(errors.reshape(-1, 2, 3), axis=-1), axis=0)
    scales = 1 / np.repeat(np.maximum(typical, 1e-6), 3)
    scaled = errors * scales
    weights = cauchy_weights(np.linalg.norm(scaled, axis=1)) ** 2
    ridge = 0.01 + 2 / len(errors)  # Few poses say little about a covariance.
    covariance = (scaled.T * weights) @ scaled / weights.sum() + ridge * np.eye(6)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)) * scales)


def _check_agreement(streams: _Streams, fit: _Fit, fixed: bool, free_offset: bool) -> None:
    streams = streams.overlapping(fit.offset)
    if len(streams.times) < MIN_POSES:
        raise InputError("the streams agree at no clock offset: check that they are of the same take")
    errors, other = streams.typical_errors(fit), _inverted(streams)
    if 2 * other.typical_errors(_closed_form(other, fit.offset)[0])[1] + 1e-4 < errors[1]:
        setup = (
            "the camera is on the tracked body (leave out fixed=true)"
            if fixed
            else "the camera is fixed and the board tracked (add fixed=true)"
        )
        raise InputError(
            f"the streams agree only if one is inverted: either {setup}, "
            "or the camera's poses are not board_from_camera"
        )
    scale = _closed_form(streams, fit.offset)[1]
    travel = np.linalg.norm(
        streams.observed[:, :3, 3] - np.median(streams.observed[:, :3, 3], axis=0), axis=1
    )
    explained = abs(scale - 1) * np.median(travel) > 0.6 * errors[0]
    if errors[1] < _WORST_RESIDUAL[1] and scale > 0 and abs(np.log(scale)) > 0.08 and explained:
        cause = "check the size of the board's squares"
        if abs(np.log10(scale)) > 2.5:
            cause = f"the {'log is' if scale > 1 else 'board is'} probably in millimetres; give metres"
        raise InputError(f"the log's distances are {scale:.3g} times those seen by the camera: {cause}")
    if not np.all(errors < _WORST_RESIDUAL):
        raise InputError(
            f"the streams disagree by {1000 * errors[0]:.0f} mm and {np.degrees(errors[1]):.1f} degrees "
            f"at best: check {'' if free_offset else 'clock_offset=, '}body=, "
            "and that they are of the same take"
        )


def _residuals(streams: _Streams, fit: _Fit) -> Residuals:
    streams = streams.overlapping(fit.offset)
    sizes = np.linalg.norm(streams.errors(fit).reshape(-1, 2, 3), axis=-1)
    outliers = (sizes > _OUTLIER * np.median(sizes, axis=0) + 1e-4).any(axis=1)
    sides = (streams.tracked(fit.offset) @ fit.x, fit.y @ streams.observed)
    middle = invert(sides[0][len(sizes) // 2])
    tracked, observed = (np.degrees(_rotation_vectors(middle @ side)) for side in sides)
    return Residuals(streams.times, 1000 * sizes[:, 0], np.degrees(sizes[:, 1]), outliers, tracked, observed)
