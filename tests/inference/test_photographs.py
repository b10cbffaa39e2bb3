import numpy as np

from bbtrain.inference.photographs import consensus
from bbtrain.runtime.geometry.cuboid import QUARTER_TURN, UNIT_CORNERS
from bbtrain.runtime.tracking.detections import Detections

SIDES = np.array([1.0, 0.8, 0.3])
CORNERS = 100 * UNIT_CORNERS * SIDES @ np.array([[0.8, 0.2], [-0.6, 0.3], [0, 0.9]])


def test_looks_are_renumbered_and_averaged_without_the_stray_one():
    corners = np.array([CORNERS, (CORNERS + 3)[QUARTER_TURN], CORNERS - 1, CORNERS + 40])
    sides = np.array([SIDES, SIDES[[1, 0, 2]] / SIDES[1], SIDES, [1, 1, 1]])
    looks = Detections(
        np.array([1.0, 1, 1, 0]),
        np.zeros(4, int),
        corners,
        np.full((4, 8, 2), 2.0),
        sides,
        np.zeros((4, 11)),
        np.zeros((4, 0)),
        np.ones((4, 2)),
    )
    agreed = consensus(looks, symmetry=4)
    order = min([np.arange(8), QUARTER_TURN], key=lambda order: abs(agreed.corners[0] - CORNERS[order]).sum())
    np.testing.assert_allclose(agreed.corners[0], CORNERS[order] + 2 / 3)
    np.testing.assert_allclose(np.sort(agreed.sides[0]) / agreed.sides.max(), np.sort(SIDES))
    np.testing.assert_allclose(agreed.sigma, 2.0)
    assert agreed.score == [0.75]


def test_a_class_without_symmetry_is_not_renumbered():
    corners = np.array([CORNERS, CORNERS + 1, CORNERS[QUARTER_TURN] + 5])
    looks = Detections(
        np.ones(3),
        np.zeros(3, int),
        corners,
        np.ones((3, 8, 2)),
        np.tile(SIDES, (3, 1)),
        np.zeros((3, 11)),
        np.zeros((3, 0)),
        np.ones((3, 2)),
    )
    np.testing.assert_allclose(consensus(looks, symmetry=1).corners[0], CORNERS + 0.5)
