"""Detection in a single photograph, which has time for several looks at each object."""

import numpy as np

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import apparent_size, equal_orders
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.tracking.detections import Detections, as_cuboids, distinct, find, lift, refine
from bbtrain.runtime.tracking.engine import Engine

# Across and down in shares of the crop's side, the logarithm of the zoom, and the roll.
LOOKS = np.array(
    [
        [0.0, 0.0, 0.0, 0.0],
        [0.04, 0.04, 0.08, 0.1],
        [-0.04, -0.04, 0.08, -0.1],
        [0.04, -0.04, -0.08, -0.1],
        [-0.04, 0.04, -0.08, 0.1],
    ]
)
# Looks further apart than this share of the object's size take it for another pose.
SAME_POSE = 0.12
HOPELESS = 0.25  # Of the lowest score. What the first pass scores lower gets no further look.


def detect(
    engine: Engine, image: np.ndarray, camera: Camera, min_score: float | None = None, hasty: bool = False
) -> Cuboids:
    """Every object in a photograph, best first. `hasty` spares all but the first of the looks."""
    min_score = engine.lowest_score(min_score)
    found = find(engine, image, min_score)
    if engine.crop_size is not None:
        first = refine(engine, image, camera, found.corners, found.class_index)
        hopeful = found.score * first.score >= HOPELESS * min_score
        aimed = found._replace(corners=first.corners).rows(hopeful)
        found = _look_closely(engine, image, camera, aimed, LOOKS[:1] if hasty else LOOKS)
    return as_cuboids(engine, *lift(engine, camera, distinct(found.rows(found.score >= min_score))))


def _look_closely(
    engine: Engine, image: np.ndarray, camera: Camera, aimed: Detections, offsets: np.ndarray
) -> Detections:
    if not aimed.total:
        return aimed
    rows = np.arange(aimed.total).repeat(len(offsets))
    aims = aimed.rows(rows)
    looks = refine(engine, image, camera, aims.corners, aims.class_index, np.tile(offsets, (aimed.total, 1)))
    symmetries = [engine.classes[index].symmetry for index in aimed.class_index]
    found = Detections.joined([consensus(looks.rows(rows == row), n) for row, n in enumerate(symmetries)])
    return found._replace(score=aimed.score * found.score)


def consensus(looks: Detections, symmetry: int) -> Detections:
    """One row from several looks at one object: the mean of those that agree with the most central.

    They share most of their error, so the standard deviation is their typical one, not that of a mean.
    """
    orders, side_orders = equal_orders(symmetry)
    # By the look compared with, the look, and its equal order.
    apart = np.linalg.norm(looks.corners[:, None, None] - looks.corners[:, orders], axis=-1).mean(-1)
    central = int(apart.min(-1).sum(-1).argmin())
    agreeing = np.flatnonzero(apart[central].min(-1) <= SAME_POSE * apparent_size(looks.corners[central]))
    turns, rows = apart[central, agreeing].argmin(-1), agreeing[:, None]
    confidence = looks.sigma[rows, orders[turns]] ** -2
    corners = np.average(looks.corners[rows, orders[turns]], axis=0, weights=confidence)
    sides = np.exp(np.log(looks.sides[rows, side_orders[turns]]).mean(0))
    columns = looks.score.mean(), looks.class_index[0], corners, confidence.mean(0) ** -0.5, sides / sides[0]
    return Detections(*(np.asarray(column)[None] for column in columns))
