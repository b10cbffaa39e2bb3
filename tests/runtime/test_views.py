import cv2
import numpy as np
import pytest

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS
from bbtrain.runtime.geometry.views import FILL, aim, cut, find, refine

FISHEYE = Camera(1280, 720, 500.0, 500.0, 640.0, 360.0, "equidistant", (0.02, -0.01, 0.0, 0.0))


@pytest.mark.parametrize("distance", [2.5, 6, 25])
def test_a_crop_shows_a_mark_where_its_view_says(distance):
    corners = FISHEYE.project(UNIT_CORNERS + distance * np.array([0.6, -0.2, 0.8]))[None]
    views = aim(FISHEYE.unproject(corners))
    in_crop = views.pixels(FISHEYE.unproject(corners), 64)
    assert np.ptp(in_crop[0], axis=0).max() == pytest.approx(64 * FILL, rel=0.02)
    np.testing.assert_allclose(views.to_image(FISHEYE, in_crop, np.ones((1, 8, 2)), 64)[0], corners)

    mark = corners[0].mean(0) * 0.7 + corners[0, 3] * 0.3
    offsets = np.indices((720, 1280))[::-1] - mark[:, None, None]
    image = (255 * np.exp(-(offsets**2).sum(0) / (40 / distance) ** 2)).round().astype(np.uint8)
    moments = cv2.moments(cut(np.dstack([image] * 3), FISHEYE, views, 64)[0, ..., 0])
    centre = np.array([moments["m10"], moments["m01"]]) / moments["m00"]
    np.testing.assert_allclose(centre, views.pixels(FISHEYE.unproject(mark)[None, None], 64)[0, 0], atol=0.1)


def test_find_maps_the_finders_pixels_back_to_the_frame():
    def finder(images):
        assert images.shape == (1, 192, 320, 3)
        corners = np.tile([319.5, 179.5], (1, 2, 8, 1))
        return np.array([[0.9, 0.1]]), np.zeros((1, 2), int), corners, corners * 0 + 1, np.ones((1, 2, 3))

    found = find(finder, np.zeros((720, 1280, 3), np.uint8), 320, 0.5)
    np.testing.assert_allclose(found["corners"], np.tile([1279.5, 719.5], (1, 8, 1)))
    np.testing.assert_allclose(found["sigma"], 4)


def test_a_rounding_error_in_the_aim_does_not_change_the_crop():
    rng, shown = np.random.default_rng(0), []

    def refiner(crops, class_index):
        shown.append(crops)
        return np.ones(1), np.ones((1, 8, 2)), np.ones((1, 8, 2)), np.ones((1, 3))

    image = rng.integers(256, size=(720, 1280, 3), dtype=np.uint8)
    corners = FISHEYE.project(UNIT_CORNERS + np.array([2.0, -1.0, 8.0]))[None]
    for error in (0, 1e-3, 1):
        refine(
            refiner, ("score", "corners", "sigma", "sides"), image, FISHEYE, corners + error, np.zeros(1), 64
        )
    assert np.array_equal(shown[0], shown[1]) and not np.array_equal(shown[0], shown[2])


@pytest.mark.parametrize("distance", [2.5, 8])
def test_a_crop_of_a_smooth_picture_is_what_opencv_makes_of_every_pixel(distance):
    image = cv2.resize(np.random.default_rng(0).integers(256, size=(9, 16, 3), dtype=np.uint8), (1280, 720))
    views = aim((UNIT_CORNERS + distance * np.array([0.3, -0.1, 0.9]))[None])
    turn, focal = views.camera_from_view[0].T, 64 * views.focal[0]
    crop_matrix = np.array([[focal, 0, 31.5], [0, focal, 31.5], [0, 0, 1]])
    maps = cv2.fisheye.initUndistortRectifyMap(
        FISHEYE.matrix, np.array(FISHEYE.distortion), turn, crop_matrix, (64, 64), cv2.CV_32FC1
    )
    expected = cv2.remap(image, *maps, cv2.INTER_LINEAR)
    assert np.abs(cut(image, FISHEYE, views, 64)[0].astype(int) - expected).mean() < 0.7


def test_find_in_a_tile_keeps_the_frames_scale_and_pixels():
    def finder(images):
        assert images.shape == (1, 64, 96, 3)
        corners = np.full((1, 1, 8, 2), 9.5)
        return np.ones((1, 1)), np.zeros((1, 1), int), corners, corners, np.ones((1, 1, 3))

    found = find(finder, np.zeros((720, 1280, 3), np.uint8), 320, 0.5, np.array([400, 200, 784, 456]))
    np.testing.assert_allclose(found["corners"], np.tile([439.5, 239.5], (1, 8, 1)))
