import cv2
import numpy as np
import pytest
import torch

from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import MIRROR, UNIT_CORNERS, box_iou, equal_orders

LENSES = {
    "pinhole": ("none", ()),
    "barrel": ("radtan", (-0.28, 0.07, 0.001, -0.002, 0.0)),
    "rational": ("radtan", (0.5, -0.1, 0.001, 0.002, 0.01, 0.6, -0.08, 0.01, 0.001, 0.0, -0.002, 0.0)),
    "fisheye": ("equidistant", (-0.01, 0.04, -0.03, 0.005)),
}


@pytest.fixture(params=LENSES)
def camera(request):
    return Camera(640, 480, 410.0, 405.0, 322.0, 236.0, *LENSES[request.param])


@pytest.fixture
def points():
    return np.random.default_rng(0).uniform([-1.5, -1, 2], [1.5, 1, 4], (50, 3))


def test_projection_is_opencvs(camera, points):
    project = cv2.fisheye.projectPoints if camera.model == "equidistant" else cv2.projectPoints
    lens = np.array(camera.distortion or [0.0] * 4)
    expected = project(points[None], np.zeros(3), np.zeros(3), camera.matrix, lens)[0].reshape(-1, 2)
    np.testing.assert_allclose(camera.project(points), expected, atol=1e-8)


def test_unproject_undoes_project(camera, points):
    rays = points / np.linalg.norm(points, axis=1, keepdims=True)
    np.testing.assert_allclose(camera.unproject(camera.project(points)), rays, atol=1e-10)


def test_the_lens_is_differentiable_in_torch(camera, points):
    pixels = torch.tensor(camera.project(points[:3]), requires_grad=True)
    assert torch.autograd.gradcheck(lambda p: camera.unproject(p, torch), pixels)


def test_sightings_measure_pixels_in_standard_deviations(camera, points):
    pixels, shift = camera.project(points), np.array([0.02, -0.03])
    _, weights = camera.sightings(pixels, np.full_like(pixels, 0.01))
    misses = (weights @ camera.unproject(pixels + shift)[..., None])[..., 0]
    np.testing.assert_allclose(misses, np.tile([2, -3], (50, 1)), atol=2e-3)


def test_a_point_that_folds_back_into_view_is_outside_the_field():
    camera, folded = Camera(640, 480, 600, 600, 320, 240, "radtan", (-0.25,)), np.array([1.9, 0, 1])
    assert camera.contains(camera.project(folded))
    assert not camera.in_field(folded)
    assert not camera.in_field(np.array([0, 0, -1.0]))
    assert camera.in_field(np.array([1.1, 0, 1]))
    assert np.isfinite(camera.unproject(np.array([5000.0, 0]))).all()


def test_resizing_keeps_the_edges_of_the_picture(camera):
    corner = camera.unproject(np.array([639.5, -0.5]))
    np.testing.assert_allclose(camera.resized(320, 120).project(corner), [319.5, -0.5], atol=1e-6)


def test_a_tilted_sensor_model_is_refused():
    with pytest.raises(InputError, match="at most 12"):
        Camera(640, 480, 600, 600, 320, 240, "radtan", (0.1,) * 14)


@pytest.mark.parametrize("symmetry", [1, 2, 4])
def test_equal_orders_are_turns_about_z(symmetry):
    sides = np.array([3.0, 2.0, 1.0])
    for k, (order, side_order) in enumerate(zip(*equal_orders(symmetry), strict=True)):
        turn = cv2.Rodrigues(np.array([0, 0, 2 * np.pi * k / symmetry]))[0]
        turned = (UNIT_CORNERS * sides[side_order]) @ turn.T
        np.testing.assert_allclose((UNIT_CORNERS * sides)[order], turned, atol=1e-12)


def test_a_mirror_swaps_left_and_right():
    np.testing.assert_array_equal(UNIT_CORNERS[MIRROR], UNIT_CORNERS * [1, -1, 1])


def test_box_iou():
    found = box_iou(np.array([[0.0, 0, 2, 2]]), np.array([[1.0, 0, 3, 2], [5, 5, 6, 6]]))
    np.testing.assert_allclose(found, [[1 / 3, 0]])
