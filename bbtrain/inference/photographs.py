"""Detection in a single photograph, with test-time augmentation (TTA): several crops of each object."""

import numpy as np

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import apparent_size, equal_orders
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.tracking.detections import (
    Detections,
    aimed,
    as_cuboids,
    find,
    lift,
    refine,
    suppress_duplicates,
)
from bbtrain.runtime.tracking.engine import Engine

# Across and down in shares of the crop's side, the logarithm of the zoom, and the roll.
TTA_CROPS = np.array(
    [
        [0.0, 0.0, 0.0, 0.0],
        [0.04, 0.04, 0.08, 0.1],
        [-0.04, -0.04, 0.08, -0.1],
        [0.04, -0.04, -0.08, -0.1],
        [-0.04, 0.04, -0.08, 0.1],
    ]
)
# Results further apart than this share of the object's size are different poses, and are not averaged.
SAME_POSE = 0.12


def detect(
    engine: Engine, image: np.ndarray, camera: Camera, min_score: float | None = None, tta: bool = True
) -> Cuboids:
    """Every object in a photograph, best first. Without `tta`, the second pass takes one crop."""
    min_score = engine.lowest_score(min_score)
    found = find(engine, image, min_score)
    if engine.crop_size is not None:
        found = aimed(engine, image, camera, found, min_score)
        found = _refine_with_tta(engine, image, camera, found, TTA_CROPS if tta else TTA_CROPS[:1])
    found = suppress_duplicates(found.rows(found.score >= min_score))
    return as_cuboids(engine, *lift(engine, camera, found))


def _refine_with_tta(
    engine: Engine, image: np.ndarray, camera: Camera, first: Detections, offsets: np.ndarray
) -> Detections:
    if not first.total:
        return first
    rows = np.arange(first.total).repeat(len(offsets))
    aims = first.rows(rows)
    views = refine(engine, image, camera, aims.corners, aims.class_index, np.tile(offsets, (first.total, 1)))
    symmetries = [engine.classes[index].symmetry for index in first.class_index]
    found = Detections.joined([consensus(views.rows(rows == row), n) for row, n in enumerate(symmetries)])
    return found._replace(score=first.score * found.score)


def consensus(views: Detections, symmetry: int) -> Detections:
    """One row from several views of one object: the mean of those that agree with the most central.

    They share most of their error, so the standard deviation is their typical one, not that of a mean.
    """
    orders, side_orders = equal_orders(symmetry)
    # Indexed by reference view, view, and equivalent corner order.
    apart = np.linalg.norm(views.corners[:, None, None] - views.corners[:, orders], axis=-1).mean(-1)
    central = int(apart.min(-1).sum(-1).argmin())
    agreeing = np.flatnonzero(apart[central].min(-1) <= SAME_POSE * apparent_size(views.corners[central]))
    turns, rows = apart[central, agreeing].argmin(-1), agreeing[:, None]
    confidence = views.sigma[rows, orders[turns]] ** -2
    corners = np.average(views.corners[rows, orders[turns]], axis=0, weights=confidence)
    sides = np.exp(np.log(views.sides[rows, side_orders[turns]]).mean(0))
    columns = views.score.mean(), views.class_index[0], corners, confidence.mean(0) ** -0.5, sides / sides[0]
    means = (column[agreeing].mean(0) for column in (views.trust, views.appearance, views.looks))
    return Detections(*(np.asarray(column)[None] for column in (*columns, *means)))
