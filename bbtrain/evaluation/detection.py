"""How well a detector finds and measures the labelled objects of single frames."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from scipy.spatial.transform import Rotation

from bbtrain.datasets.dataset import Sequence
from bbtrain.detectors.detector import Detector
from bbtrain.evaluation.matching import box_fits, can_be_found, is_ignored, label_overlaps
from bbtrain.formats.own_tables import Boxes
from bbtrain.inference.engine import torch_engine
from bbtrain.inference.photographs import detect
from bbtrain.reports.cases import case_picture
from bbtrain.runtime.geometry.cuboid import apparent_size, equal_orders, flat_cuboids
from bbtrain.runtime.io.columns import PIXELS
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.records import Flag, Number, Records, Stored, Text, Whole
from bbtrain.runtime.tracking.detections import camera_for
from bbtrain.runtime.tracking.engine import Engine

MATCH_IOU = 0.5
SIZE_EDGES = (0, 12, 24, 48, 96, 192, np.inf)
CLEAR_SIZE = 24
ERRORS = ("corner_error", "attitude_error_deg", "thrust_error_deg", "normalised_depth_error")

PerCoordinate = Annotated[np.ndarray, Stored(PIXELS, shape=(8, 2))]


@dataclass(eq=False)
class Cases(Records):
    """A row for each labelled object and each false detection. What cannot be measured is NaN."""

    frame: Whole  # An index into DetectionScores.frames.
    classes: Text
    labelled: Flag
    boxed: Flag  # Labelled by a box alone, so its corners cannot be measured.
    detected: Flag
    score: Number
    size: Number  # Apparent, in pixels.
    true_corners: PerCoordinate
    corners: PerCoordinate
    corner_error: Number
    attitude_error_deg: Number
    thrust_error_deg: Number
    normalised_depth_error: Number
    sigmas_off: PerCoordinate  # The error over its predicted standard deviation.
    looks_error: Number  # The logarithm of the size that its looks gave over the true one.
    looks_spread: Number

    def above(self, min_score: float) -> "Cases":
        """As if the weaker detections had not been made."""
        weak = self.score < min_score
        missed = Cases.filled(int((weak & self.labelled).sum()), labelled=True)
        for name in ("frame", "classes", "boxed", "size", "true_corners"):
            setattr(missed, name, getattr(self, name)[weak & self.labelled])
        return Cases.concatenate([self[~weak], missed])

    def figures(self) -> dict[str, Any]:
        """Counts, shares and median errors; None for a figure that no row defines."""
        labelled, sigmas_off = self.labelled, self.sigmas_off[np.isfinite(self.sigmas_off)]
        return {
            "objects": int(labelled.sum()),
            "false_detections": int((~labelled).sum()),
            "precision": mean_or_none(labelled[self.detected]),
            "recall": mean_or_none(self.detected[labelled]),
            "within_5_percent": mean_or_none(self.corner_error[labelled & ~self.boxed] < 0.05),
            "within_10_percent": mean_or_none(self.corner_error[labelled & ~self.boxed] < 0.10),
            **{name: _median_or_none(getattr(self, name)) for name in ERRORS},
            "within_one_sigma": mean_or_none(sigmas_off < 1),
            "within_two_sigma": mean_or_none(sigmas_off < 2),
        }


@dataclass
class DetectionScores:
    frames: list[tuple[Sequence, int]]
    cases: Cases

    def summary(self) -> dict[str, Any]:
        """The figures of all objects, of those of 24 px and larger, by apparent size and by class."""
        cases, size = self.cases, self.cases.size
        bins = {
            f"{low}-{high}" if np.isfinite(high) else f"{low}+": cases[(low <= size) & (size < high)]
            for low, high in pairwise(SIZE_EDGES)
        }
        return {
            "frames": len(self.frames),
            **cases.figures(),
            f"from_{CLEAR_SIZE}_px": cases[size >= CLEAR_SIZE].figures(),
            "by_size_px": {name: part.figures() for name, part in bins.items() if len(part)},
            "by_class": {
                str(name): cases[cases.classes == name].figures() for name in np.unique(cases.classes)
            },
        }

    def pictures(self, count: int = 8) -> list[tuple[np.ndarray, str]]:
        """Close-ups with captions, of labelled objects spread evenly over the frames."""
        rows = np.flatnonzero(self.cases.labelled)
        return [
            self._picture(row)
            for row in rows[np.linspace(0, len(rows) - 1, min(count, len(rows)), dtype=int)]
        ]

    def worst_pictures(self, count: int = 8) -> dict[str, list[tuple[np.ndarray, str]]]:
        """The largest corner errors, the largest objects missed, and the highest-scoring false detections."""
        cases = self.cases
        rankings = {
            "Largest corner errors": cases.corner_error,
            "Largest objects missed": np.where(cases.detected, np.nan, cases.size),
            "Surest false detections": np.where(cases.labelled, np.nan, cases.score),
        }
        return {
            title: [self._picture(row) for row in self._top(rank, count)] for title, rank in rankings.items()
        }

    def _top(self, rank: np.ndarray, count: int) -> list[int]:
        """The highest rows, passing over the frames next to one already chosen, which look the same."""
        chosen: list[int] = []
        for row in np.argsort(-rank)[: np.isfinite(rank).sum()]:
            near = abs(self.cases.frame[chosen] - self.cases.frame[row]) < len(self.frames) / (8 * count)
            if not (near & (self.cases.classes[chosen] == self.cases.classes[row])).any():
                chosen.append(int(row))
            if len(chosen) == count:
                break
        return chosen

    def _picture(self, row: int) -> tuple[np.ndarray, str]:
        cases = self.cases
        sequence, frame = self.frames[cases.frame[row]]
        result = f"error {cases.corner_error[row]:.1%}" if cases.labelled[row] else "false"
        result = "found" if cases.boxed[row] else result
        result = f"{result}, score {cases.score[row]:.2f}" if cases.detected[row] else "missed"
        place = f"{sequence.name}, {sequence.images[frame]}"
        caption = f"{cases.classes[row]}, {cases.size[row]:.0f} px: {result} ({place})"
        return case_picture(sequence.read_image(frame), cases.true_corners[row], cases.corners[row]), caption


def score_detections(
    detector: Detector | Engine,
    frames: Iterable[tuple[Sequence, int]],
    min_score: float | None = None,
    tta: bool = True,
) -> DetectionScores:
    """Detect in each frame on its own. Labels of classes that the detector does not have are left out."""
    engine = detector if isinstance(detector, Engine) else torch_engine(detector)
    symmetries = {kind.name: kind.symmetry for kind in engine.classes}
    seen: list[tuple[Sequence, int]] = []
    parts = []
    for sequence, frame in frames:
        image = sequence.read_image(frame)
        found = detect(engine, image, camera_for(sequence.camera, image), min_score, tta)
        labels, ignore, boxes = sequence.labels_in(frame), sequence.ignore_in(frame), sequence.boxes_in(frame)
        cases = compare(labels, found, ignore, symmetries, image.shape, boxes)
        cases.frame[:] = len(seen)
        seen.append((sequence, frame))
        parts.append(cases)
    return DetectionScores(seen, Cases.concatenate(parts))


def compare(
    labels: Cuboids,
    found: Cuboids,
    ignore: np.ndarray,
    symmetries: dict[str, int],
    frame_shape: tuple[int, ...],
    boxes: Boxes | None = None,
) -> Cases:
    """Match one frame's detections, best first, to the labels that they overlap most, or else to a box."""
    placed = labels[np.isnan(labels.corners).all(axis=(1, 2)) & (labels.track >= 0)]
    labels = labels[np.isin(labels.classes, list(symmetries)) & can_be_found(labels.corners)]
    overlaps = label_overlaps(labels.corners, found.corners, frame_shape)
    overlaps *= labels.classes[:, None] == found.classes
    size = apparent_size(labels.corners)
    cases = Cases.filled(
        len(labels), classes=labels.classes, labelled=True, size=size, true_corners=labels.corners
    )
    boxes = Boxes.empty() if boxes is None else boxes[np.isin(boxes.classes, list(symmetries))]
    outlines = flat_cuboids(boxes.box)
    boxed = Cases.filled(
        len(boxes),
        classes=boxes.classes,
        labelled=True,
        boxed=True,
        size=apparent_size(outlines),
        true_corners=outlines,
    )
    fits = box_fits(boxes.box, found.corners) * (boxes.classes[:, None] == found.classes)
    false = ~is_ignored(found.corners, ignore, frame_shape)
    for column in np.argsort(-found.score, kind="stable"):
        free = overlaps[:, column] * ~cases.detected
        if free.max(initial=0) >= MATCH_IOU:
            row = int(free.argmax())
            false[column] = False
            errors = _errors(labels[row], found[column], symmetries[labels.classes[row]])
            for name, value in errors.items():
                getattr(cases, name)[row] = value
        elif (free := fits[:, column] * ~boxed.detected).any():
            row, false[column] = int(free.argmax()), False
            boxed.detected[row], boxed.score[row] = True, found.score[column]
            boxed.corners[row] = found.corners[column]
            if label := placed[placed.track == boxes.track[row]]:
                ratio = _diagonals_away(found[column]) / _diagonals_away(label)
                boxed.normalised_depth_error[row] = abs(ratio - 1)
    extra = found[false]
    columns = {"classes": extra.classes, "score": extra.score, "corners": extra.corners}
    return Cases.concatenate(
        [cases, boxed, Cases.filled(len(extra), detected=True, size=apparent_size(extra.corners), **columns)]
    )


def mean_or_none(values: np.ndarray) -> float | None:
    return float(values.mean()) if values.size else None


def _errors(label: Cuboids, found: Cuboids, symmetry: int) -> dict[str, Any]:
    """One detection against its label, in the best of the equal corner orders."""
    orders, side_orders = equal_orders(symmetry)
    misses = found.corners[0][orders] - label.corners[0]
    distances = np.nanmean(np.linalg.norm(misses, axis=-1), axis=-1)
    best = int(distances.argmin())
    depth = np.linalg.norm(found.position[0]) / found.sides[0, side_orders[best, 0]]
    errors = {
        "detected": True,
        "score": found.score[0],
        "corners": found.corners[0][orders[best]],
        "corner_error": distances[best] / apparent_size(label.corners[0]),
        "sigmas_off": np.abs(misses[best]) / found.sigma[0][orders[best]],
        "normalised_depth_error": abs(depth * label.sides[0, 0] / np.linalg.norm(label.position[0]) - 1),
        "looks_error": np.log(found.looks[0, 0] / np.linalg.norm(label.sides[0])),
        "looks_spread": found.looks[0, 1],
    }
    if np.isfinite(label.quaternion).all():
        difference = Rotation.from_quat(label.quaternion[0]).inv() * Rotation.from_quat(found.quaternion[0])
        turns = Rotation.from_rotvec(np.outer(np.arange(symmetry) * 2 * np.pi / symmetry, [0, 0, 1]))
        errors["attitude_error_deg"] = np.degrees((difference * turns).magnitude().min())
        errors["thrust_error_deg"] = np.degrees(np.arccos(difference.as_matrix()[2, 2].clip(-1, 1)))
    return errors


def _diagonals_away(cuboid: Cuboids) -> float:
    """Without an attitude, nothing says which side is the length."""
    return float(np.linalg.norm(cuboid.position[0]) / np.linalg.norm(cuboid.sides[0]))


def _median_or_none(values: np.ndarray) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else None
