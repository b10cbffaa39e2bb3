import numpy as np

from bbtrain.runtime.geometry.cuboid import box_cover, flat_cuboids
from bbtrain.runtime.tracking.outlines import Outlines


def test_only_objects_of_one_class_overlap():
    small = Outlines(flat_cuboids(np.array([[0.0, 0, 2, 2]])), np.array([1]))
    large = Outlines(flat_cuboids(np.array([[0.0, 0, 4, 4]] * 2)), np.array([0, 1]))
    assert small.overlaps(large).tolist() == [[0, 0.25]]
    assert small.overlaps(large, box_cover).tolist() == [[0, 1]]
