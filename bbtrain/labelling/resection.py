"""A still camera's pose, clock offset and focal length, from a drone that flies before it and logs its path.

Each clock offset makes a perspective-n-point problem. The best few are refined on all detections, of which
any may show something else.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy.optimize import approx_fprime, least_squares
from scipy.spatial.transform import Rotation
from tqdm import tqdm

from bbtrain.labelling.clock import overlapping_offsets
from bbtrain.labelling.gaps import Body
from bbtrain.labelling.numerics import at_most, cauchy_weights, highest_peaks
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.rigid import invert, pose_from_rotation, to_z_up, transform
from bbtrain.runtime.io.cuboid_table import Cuboids

MIN_FRAMES = 30
_MOST_FRAMES, _SEARCH_FRAMES = 2000, 50
_SEARCH_STEP = 0.2
_SEED_TRACKS, _PEAKS, _BLOCKS = 3, 4, 8
_REACH = np.array([1e4] * 6 + [2.0, 0.7])  # Of one refinement, in the order of `_Guess.moved`.
_OUTLIER = 4.0  # Times the median residual.
_LEAST_BREADTH = 0.05  # Of the flight across its line, as a share of that along it.
_RIVAL = 0.7  # Of the best contrast. Another offset that reaches it makes the answer ambiguous.
_WORST_MISFIT = 0.2  # Of the residuals, as a share of the flight's extent in the picture.
_WORST_DEVIATION = np.array([0.1, np.radians(3.0), 0.2, 0.1])  # In the order of `Resection.deviation`.
_REMEDY = "fly across the picture, towards the camera and upwards, with sharp turns"


@dataclass(frozen=True)
class _Guess:
    camera: Camera
    world_from_camera: np.ndarray
    clock_offset: float

    def moved(self, step: np.ndarray) -> "_Guess":
        """By a shift, a turn, a delay and the logarithm of a zoom."""
        motion, zoom = (
            pose_from_rotation(step[:3], Rotation.from_rotvec(step[3:6]).as_matrix()),
            np.exp(step[7]),
        )
        camera = replace(self.camera, fx=float(zoom * self.camera.fx), fy=float(zoom * self.camera.fy))
        return _Guess(camera, self.world_from_camera @ motion, self.clock_offset + float(step[6]))


@dataclass(frozen=True)
class Resection(_Guess):
    deviation: np.ndarray  # Of the position over the range, the attitude, the offset and the zoom.
    times: np.ndarray  # Of the detections that show the drone, as are the next three.
    pixels: np.ndarray
    points: np.ndarray  # The log's positions, in the camera's frame.
    metres: np.ndarray  # From the log's position to the detection's ray.
    left_out: int

    @property
    def range(self) -> float:
        return float(np.median(np.linalg.norm(self.points, axis=1)))

    @property
    def path(self) -> np.ndarray:
        return transform(self.world_from_camera, self.points)

    @property
    def residual(self) -> tuple[float, float]:
        """Root mean squares, in metres and degrees."""
        angles = np.degrees(self.metres / np.linalg.norm(self.points, axis=1))
        return float(np.mean(self.metres**2) ** 0.5), float(np.mean(angles**2) ** 0.5)

    def describe(self) -> list[str]:
        (position, attitude, offset, zoom), (metres, degrees) = self.deviation, self.residual
        (x, y, z), axis = self.world_from_camera[:3, 3], self.world_from_camera[:3, 2]
        heading, pitch, roll = np.degrees(
            [
                np.arctan2(*axis[:2]) % (2 * np.pi),
                np.arcsin(axis[2]),
                np.arctan2(*-self.world_from_camera[2, :2]),
            ]
        )
        lines = [
            f"The camera is at ({x:.2f}, {y:.2f}, {z:.2f}) m, "
            f"± {position:.1%} of the range of {self.range:.1f} m.",
            f"Its heading is {heading:.1f} degrees from y (north), its pitch {pitch:.1f} "
            f"and its roll {roll:.1f}, ± {np.degrees(attitude):.2f}.",
            f"The clock offset is {self.clock_offset:.3f} s, "
            + (f"± {1000 * offset:.0f} ms." if offset else "as given."),
            f"Residuals are {metres:.3f} m and {degrees:.2f} degrees (RMS), "
            f"leaving out {self.left_out} of {self.left_out + len(self.times)} detections.",
        ]
        return lines + [f"The focal length is {self.camera.fx:.0f} px, ± {zoom:.1%}."] * bool(zoom)


class _Problem:
    def __init__(
        self, body: Body, up: str, times: np.ndarray, pixels: np.ndarray, free: np.ndarray, focal: float
    ) -> None:
        self.body, self.times, self.pixels, self.free, self._focal = body, times, pixels, free, focal
        self._path = to_z_up(body.trajectory.poses, up)[:, :3, 3].T.copy()

    def points(self, guess: _Guess, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return transform(invert(guess.world_from_camera), self._at(self.times[rows] + guess.clock_offset))

    def nearest(self, guess: _Guess) -> tuple[np.ndarray, np.ndarray]:
        """Of each frame within the log, the detection that is nearest to the drone, and the angle."""
        errors = np.linalg.norm(self._misses(guess, slice(None)), axis=1)
        rows = self._logged(guess, _least_of_each(self.times, errors))
        return rows, errors[rows]

    def guesses(self, camera: Camera, rows: np.ndarray, offsets: np.ndarray) -> Iterator[_Guess]:
        """The offsets at which these detections look most like the log, each with its pose, refined."""
        few = rows[at_most(_SEARCH_FRAMES, len(rows))]
        rays, (start, end) = camera.unproject(self.pixels[few]), self.body.trajectory.times[[0, -1]]
        quality, poses = np.zeros(len(offsets)), {}
        progress = tqdm(offsets, "Trying clock offsets", leave=False, delay=2, disable=None)
        for index, offset in enumerate(progress):
            times = self.times[few] + offset
            if (inside := (start <= times) & (times <= end)).sum() >= max(8, len(few) / 4):
                with suppress(cv2.error):  # As when the drone stands still.
                    poses[index], error = _pose(self._at(times[inside]), rays[inside])
                    quality[index] = inside.mean() ** 2 * rays[inside].std(axis=0).max() / (error + 1e-9)
        for index in highest_peaks(np.nan_to_num(quality), _PEAKS):
            guess = _Guess(camera, poses[index], float(offsets[index]))
            if len(logged := self._logged(guess, rows)) >= MIN_FRAMES / 2:
                guess = self.refined(guess, logged[at_most(4 * _SEARCH_FRAMES, len(logged))])[0]
                if len(self.nearest(guess)[0]) >= MIN_FRAMES / 2:
                    yield guess

    def refined(self, guess: _Guess, rows: np.ndarray) -> tuple[_Guess, np.ndarray, np.ndarray]:
        """The best fit near a guess, then its Jacobian [n, 3, free] and residuals [n, 3] in metres."""

        def residuals(values: np.ndarray) -> np.ndarray:
            return (self._misses(guess.moved(spread @ values), rows) * weights[:, None]).ravel()

        def jacobian(values: np.ndarray) -> np.ndarray:
            return approx_fprime(values, residuals, 1e-4)  # The usual step is lost in a Unix time.

        spread, reach = np.eye(8)[:, self.free], _REACH[self.free]
        for _ in range(3):
            # A log's errors and a detector's are both steadier in metres than in pixels.
            ranges = np.linalg.norm(self.points(guess, rows), axis=1)
            weights = (
                ranges * cauchy_weights(ranges * np.linalg.norm(self._misses(guess, rows), axis=1)) ** 0.5
            )
            fit = least_squares(residuals, np.zeros(len(reach)), jacobian, (-reach, reach), max_nfev=12)
            guess = guess.moved(spread @ fit.x)
        return guess, fit.jac.reshape(len(rows), 3, -1), fit.fun.reshape(-1, 3)

    def _at(self, log_times: np.ndarray) -> np.ndarray:
        """Interpolated across gaps too, so that the fit is continuous in the offset."""
        return np.stack([np.interp(log_times, self.body.trajectory.times, axis) for axis in self._path], -1)

    def _logged(self, guess: _Guess, rows: np.ndarray) -> np.ndarray:
        return rows[np.isfinite(self.body.at(self.times[rows] + guess.clock_offset)[:, 0, 0])]

    def _misses(self, guess: _Guess, rows: np.ndarray | slice) -> np.ndarray:
        """Radians [n, 3] as at the first focal length, or else the longest lens would always fit best."""
        points = self.points(guess, rows)
        directions = points / np.linalg.norm(points, axis=1, keepdims=True)
        return (directions - guess.camera.unproject(self.pixels[rows])) * guess.camera.fx / self._focal


def _pose(points: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, float]:
    """world_from_camera, fitted again without the worst quarter, and its median error in radians."""
    kept, middle = np.ones(len(points), bool), points.mean(axis=0)
    for _ in range(2):
        flat = rays[kept, :2] / rays[kept, 2:]
        found, turn, shift = cv2.solvePnP(
            points[kept] - middle, flat, np.eye(3), None, flags=cv2.SOLVEPNP_SQPNP
        )  # type: ignore[arg-type]
        if not found:
            return np.eye(4), np.inf
        rotation = cv2.Rodrigues(turn)[0]
        seen = (points - middle) @ rotation.T + shift.T
        errors = np.linalg.norm(seen / np.linalg.norm(seen, axis=1, keepdims=True) - rays, axis=1)
        ranked = np.sort(errors)
        kept = errors <= ranked[3 * len(errors) // 4]
    return invert(pose_from_rotation(shift.ravel() - rotation @ middle, rotation)), float(
        ranked[len(errors) // 2]
    )


def resect(
    body: Body,
    detections: Cuboids,
    camera: Camera,
    up: str = "z",
    clock_offset: float | None = None,
    find_focal: bool = False,
) -> Resection:
    """Raises InputError where the flight does not fix the answer."""
    detections = detections[np.isfinite(detections.corners).all(axis=(1, 2))]
    if len(frames := np.unique(detections.t)) < MIN_FRAMES:
        raise InputError(
            f"{len(frames)} frames have a detection, and {MIN_FRAMES} are needed: film for longer"
        )
    detections = detections[np.isin(detections.t, frames[at_most(_MOST_FRAMES, len(frames))])]
    detections, log = detections[np.argsort(detections.t, kind="stable")], body.trajectory
    _refuse_straight(log.positions)
    free = np.array([True] * 6 + [clock_offset is None, find_focal])
    problem = _Problem(body, up, detections.t, _centres(detections.corners), free, camera.fx)
    offsets = np.array([clock_offset])
    if clock_offset is None:
        offsets = overlapping_offsets((log.times[0], log.times[-1]), (frames[0], frames[-1]), _SEARCH_STEP)
    guesses = [
        guess for rows in _likely_drones(detections) for guess in problem.guesses(camera, rows, offsets)
    ]
    if not guesses:
        raise InputError(
            "the drone does not move in the log at the detections' times: check the log and clock_offset="
        )
    fits = map(problem.nearest, guesses)
    contrasts = np.array([_contrast(camera.unproject(problem.pixels[rows]), errors) for rows, errors in fits])
    result = _finished(problem, guesses[contrasts.argmax()])
    _refuse_straight(result.points)
    rays = result.camera.unproject(result.pixels)
    if np.radians(result.residual[1]) > _WORST_MISFIT * np.linalg.norm(rays.std(axis=0)):
        raise InputError(
            "no clock offset makes the log match the detections: check that both are of one flight"
        )
    for rival, share in zip(guesses, contrasts / contrasts.max(), strict=True):
        if share > _RIVAL and abs(rival.clock_offset - result.clock_offset) > 1:
            raise InputError(
                f"the offsets {result.clock_offset:.2f} s and {rival.clock_offset:.2f} s fit about equally "
                "well, so the flight repeats itself or is another: give clock_offset=, or fly less regularly"
            )
    if not (result.deviation < _WORST_DEVIATION).all():
        position, attitude, offset, zoom = result.deviation
        raise InputError(
            f"the flight is too straight, flat or short to tell: the camera is uncertain by "
            f"{position:.0%} of the range, {np.degrees(attitude):.1f} degrees and {offset:.2f} s"
            + f", and its focal length by {zoom:.0%}" * find_focal
            + f"; {_REMEDY}"
        )
    return result


def _likely_drones(detections: Cuboids) -> Iterator[np.ndarray]:
    """Rows that may show the drone throughout: each frame's best, and then the best tracks."""
    scores = np.nan_to_num(detections.score, nan=1.0)
    yield (best := _least_of_each(detections.t, -scores))
    tracks, members = np.unique(detections.track, return_inverse=True)
    for track in tracks[np.argsort(-np.bincount(members, scores))[:_SEED_TRACKS]]:
        rows = np.flatnonzero(detections.track == track)
        if len(rows) > 0.1 * len(best) and np.isin(best, rows).mean() < 0.9:
            yield rows


def _least_of_each(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each distinct time, the row with the least value."""
    order = np.lexsort((values, times))
    return order[np.unique(times[order], return_index=True)[1]]


def _low(errors: np.ndarray) -> float:
    """The lower quartile, which is the drone's even if most frames show only something else."""
    return float(np.quantile(errors, 0.25)) + 1e-5


def _contrast(rays: np.ndarray, errors: np.ndarray) -> float:
    """The spread of the rays that fit, over their error. A far camera would fit any false track at rest."""
    fitting = rays[errors < _OUTLIER * _low(errors)]
    return float(np.linalg.norm(fitting.std(axis=0)) / _low(errors) * len(fitting) ** 2)


def _centres(corners: np.ndarray) -> np.ndarray:
    """Where the four diagonals cross. In perspective, the corners' mean is not the cuboid's centre."""
    ends = corners[:, :4]
    normals = (corners[:, :3:-1] - ends)[..., ::-1] * [1, -1]
    offsets = ((ends - corners.mean(axis=1, keepdims=True)) * normals).sum(axis=-1, keepdims=True)
    return corners.mean(axis=1) + (np.linalg.pinv(normals, 0.05) @ offsets)[..., 0]


def _refuse_straight(points: np.ndarray) -> None:
    along, across, _ = (
        np.sqrt(np.linalg.eigvalsh(np.cov(points.T)).clip(0))[::-1] if len(points) > 2 else [0] * 3
    )
    if not across > _LEAST_BREADTH * along:
        raise InputError(
            f"the flight is too straight to tell how the camera is turned about its line: {_REMEDY}"
        )


def _finished(problem: _Problem, guess: _Guess) -> Resection:
    rows, errors = problem.nearest(guess)
    rows = rows[errors < 2 * _OUTLIER * _low(errors)]
    for _ in range(2):
        guess, jacobian, residuals = problem.refined(guess, rows)
        points, nearest = problem.points(guess), problem.nearest(guess)[0]
        metres = np.linalg.norm(np.cross(points, guess.camera.unproject(problem.pixels)), axis=1)
        rows = nearest[metres[nearest] < _OUTLIER * np.median(metres[rows]) + 1e-4]
    covariance = np.zeros((8, 8))
    covariance[np.ix_(problem.free, problem.free)] = _covariance(jacobian, residuals)
    deviation = np.add.reduceat(np.diag(covariance), [0, 3, 6, 7]) ** 0.5
    deviation[0] /= np.median(np.linalg.norm(points[rows], axis=1))
    shown = problem.times[rows], problem.pixels[rows], points[rows], metres[rows]
    return Resection(
        guess.camera, guess.world_from_camera, guess.clock_offset, deviation, *shown, len(points) - len(rows)
    )


def _covariance(jacobian: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """By a jackknife over blocks of time, since a receiver's error lasts for many seconds."""
    blocks = np.array_split(np.arange(len(jacobian)), _BLOCKS)
    normals = np.array([np.einsum("nai,naj->ij", jacobian[rows], jacobian[rows]) for rows in blocks])
    pulls = np.array([np.einsum("nai,na->i", jacobian[rows], residuals[rows]) for rows in blocks])
    whole = normals.sum(axis=0) + 1e-9 * np.eye(jacobian.shape[-1])
    steps = np.linalg.solve(whole - normals, pulls[..., None])[..., 0]
    # What no block constrains does not move in the jackknife, so white noise's share is added.
    return steps.T @ steps * (_BLOCKS - 1) / _BLOCKS + np.linalg.inv(whole) * max(np.mean(residuals**2), 1e-6)
