"""Score each label as an outlier within its recording, so that the audit can show the most suspect."""

from array import array
from collections import defaultdict
from collections.abc import Iterator

import cv2
import numpy as np

from bbtrain.labelling.scene import Scene
from bbtrain.labelling.visibility import FrameLabels
from bbtrain.reports.audit import SuspectLabel
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import EDGES, UNIT_CORNERS, apparent_size, bounding_boxes, cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, transform

_ENDS = UNIT_CORNERS[np.array(EDGES)]
_EDGE_POINTS = _ENDS[:, :1] + np.linspace(0.1, 0.9, 12)[:, None] * (_ENDS[:, 1:] - _ENDS[:, :1])
_EDGE_SIDES = np.sign(_ENDS.sum(axis=1))  # For each axis, which of its two faces the edge borders, if any.
_REACH = 0.07  # How far from an edge its image is sought, as a share of the apparent size.
_ACROSS = np.linspace(-1, 1, 42)
_BOX_LIKE = 0.01  # A target whose edges are usually this near the image's is box-shaped.
_PATCH = 12
_NEIGHBOURS = 0.3  # Seconds within which frames show the same fault.


class SuspectFinder:
    """Takes the labelled frames of one recording in turn, and keeps a few numbers per label."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._names: list[str] = []
        self._rows: dict[int, array[float]] = defaultdict(lambda: array("d"))
        self._patches: dict[int, np.ndarray] = {}

    def add(self, name: str, time: float, image: np.ndarray, result: FrameLabels) -> None:
        for index in result.labelled:
            corners, sides = result.corners[index], self.scene.targets[index].sides
            size = float(apparent_size(corners))
            outline = outline_error(image, self.scene.camera, result.camera_from_object[index], sides, size)
            patch = _patch(image, corners)
            change = np.abs(patch - self._patches.get(index, np.nan)).mean()
            self._patches[index] = patch
            self._rows[index].extend([len(self._names), time, size, outline, change])
        self._names.append(name)

    def worst(self, count: int) -> list[SuspectLabel]:
        """The most suspect labels, no two of the same moment."""
        chosen: dict[float, SuspectLabel] = {}
        scored = (pair for index in self._rows for pair in self._scored(int(index)))
        for time, suspect in sorted(scored, key=lambda pair: -pair[1].score):
            if len(chosen) < count and all(abs(time - other) > _NEIGHBOURS for other in chosen):
                chosen[time] = suspect
        return list(chosen.values())

    def _scored(self, index: int) -> Iterator[tuple[float, SuspectLabel]]:
        """Each label of one target that is unusual by some measure, with its time."""
        frames, times, sizes, outline, change = np.array(self._rows[index]).reshape(-1, 5).T
        # A bad frame differs from the one before and the one after; its neighbours differ from only one.
        isolated_change = np.fmin(change, np.r_[change[1:], np.nan])
        jitter = self._jitter(index, times)
        measures = [
            (
                isolated_change,
                _robust_z_score(isolated_change, 6.0) - 2,
                "looks unlike the frames before and after",
            ),
            (jitter, _robust_z_score(jitter / sizes, 0.005) - 2, "the logged pose shakes by {:.1f} px"),
            (jitter, 0.5 * np.isnan(jitter), "next to a gap or an end of the log"),
        ]
        measured = np.isfinite(outline)
        if measured.any() and np.median((outline / sizes)[measured]) < _BOX_LIKE:
            measures.append(
                (outline, _robust_z_score(outline / sizes, 0.002), "the outline is {:.1f} px off the image's")
            )
        scores = np.stack([score for _, score, _ in measures])
        for row in np.flatnonzero(scores.max(axis=0) > 0):
            values, score, reason = measures[scores[:, row].argmax()]
            image = self._names[int(frames[row])]
            yield times[row], SuspectLabel(float(score[row]), image, index, reason.format(values[row]))

    def _jitter(self, index: int, times: np.ndarray) -> np.ndarray:
        """Pixels between the corners and their mean over the moments just before and after; NaN by a gap."""
        scene, target, parts = self.scene, self.scene.targets[index], []
        for chunk in np.array_split(times, -(-len(times) // 500)):
            around = chunk + np.array([[-0.025], [0], [0.025]])
            poses = invert(scene.world_from(scene.mount, around)) @ scene.world_from(target, around)
            before, now, after = scene.camera.project(cuboid_corners(poses, target.sides))
            parts.append(np.linalg.norm(now - (before + after) / 2, axis=-1).mean(axis=-1))
        return np.concatenate(parts)


def outline_error(
    image: np.ndarray, camera: Camera, camera_from_object: np.ndarray, sides: np.ndarray, size: float
) -> float:
    """The mean distance in pixels from a cuboid's outline to the strongest parallel edges of the image."""
    viewpoint = -camera_from_object[:3, 3] @ camera_from_object[:3, :3]
    on_outline = (_EDGE_SIDES * viewpoint > sides / 2).sum(axis=1) == 1
    points = camera.project(transform(camera_from_object, (_EDGE_POINTS[on_outline] * sides).reshape(-1, 3)))
    points = points.reshape(-1, _EDGE_POINTS.shape[1], 2)
    along = points[:, -1] - points[:, 0]
    lengths = np.linalg.norm(along, axis=-1)
    usable = camera.contains(points).all(axis=1) & (lengths > max(6, 0.05 * size))
    if usable.sum() < 2:
        return np.nan
    normals = (along[:, ::-1] * [1, -1])[usable] / lengths[usable, None]
    reach = max(_REACH * size, 3.0)
    grid = points[usable, :, None] + normals[:, None, None] * (reach * _ACROSS)[:, None]
    across, down = grid.reshape(-1, len(_ACROSS), 2).astype(np.float32).transpose(2, 0, 1)
    samples = cv2.remap(image, across, down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    slopes = cv2.absdiff(samples[:, 1:], samples[:, :-1]).reshape(*grid.shape[:2], -1, 3) @ np.ones(3)
    places = (_ACROSS[1:] + _ACROSS[:-1]) / 2
    # The square root lets a faint edge of full length beat a strong one that only crosses.
    strength = np.sqrt(slopes).mean(axis=1) * (1 - 0.3 * np.abs(places))
    return float(reach * np.average(np.abs(places[strength.argmax(axis=1)]), weights=lengths[usable]))


def _patch(image: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """A thumbnail of the middle of a cuboid's box."""
    left, top, right, bottom = bounding_boxes(0.75 * corners + 0.25 * corners.mean(axis=0))
    side = 3 * _PATCH
    warp = np.array([[(right - left) / side, 0, left], [0, (bottom - top) / side, top]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    crop = cv2.warpAffine(image, warp, (side, side), flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return cv2.resize(crop, (_PATCH, _PATCH), interpolation=cv2.INTER_AREA).astype(np.float32)


def _robust_z_score(values: np.ndarray, least_spread: float) -> np.ndarray:
    """Robust standard deviations above the median; 0 where unknown."""
    known = values[np.isfinite(values)]
    if not len(known):
        return np.zeros(len(values))
    spread = 1.48 * np.median(np.abs(known - np.median(known)))
    return np.nan_to_num((values - np.median(known)) / max(spread, least_spread))
