import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bbtrain.datasets.appearance import restyle
from bbtrain.datasets.augment import Augmentation, VirtualCamera, renumbered, world_from_turned
from bbtrain.geometry.lift import lift_pixels
from bbtrain.geometry.proportions import fit_proportions
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import cuboid_corners
from bbtrain.runtime.geometry.rigid import pose_from

CAMERA = Camera(640, 480, 500.0, 500.0, 320.0, 240.0, "radtan", (-0.2, 0.05, 0.001, -0.002))
SIDES = np.array([0.5, 0.3, 0.2])


def random_pose(rng, position):
    return pose_from(np.array(position, float), Rotation.random(random_state=rng).as_quat())


def reshoot(rng, corners):
    turn = Augmentation(roll=0.5, mirror=True).turn(rng, pan=0.1)
    return VirtualCamera.window(CAMERA, turn, rng.uniform(0.5, 1.5), corners.mean(0), 192)


@pytest.mark.parametrize("seed", range(8))
def test_a_reshot_object_keeps_its_depth_and_its_tilt_against_gravity(seed):
    rng = np.random.default_rng(seed)
    camera_from_object, world_from_camera = random_pose(rng, [0.8, -0.5, 3]), random_pose(rng, [1, 2, 3])
    corners = CAMERA.project(cuboid_corners(camera_from_object, SIDES))
    view = reshoot(rng, corners)
    lifted = lift_pixels(
        view.camera, torch.tensor(view.corners(corners)), torch.ones(8, 2), torch.tensor(SIDES)
    )
    world_from_new = world_from_turned(world_from_camera, view.real_from_new)
    found = world_from_new @ pose_from(
        lifted.position.numpy() * SIDES[0], Rotation.from_matrix(lifted.rotation).as_quat()
    )
    true = world_from_camera @ camera_from_object
    # A mirror flips the world's y and the object's y, and nothing else.
    flip = np.diag([1, np.linalg.det(view.real_from_new), 1, 1])
    np.testing.assert_allclose(found, flip @ true @ flip, atol=1e-6)
    assert np.linalg.det(world_from_new[:3, :3]) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(6))
def test_the_image_moves_with_its_labels(seed):
    rng, mark = np.random.default_rng(seed), np.array([[500.3, 120.6]])
    offsets = np.indices((480, 640))[::-1] - mark[0, :, None, None]
    image = np.dstack([(255 * np.exp(-(offsets**2).sum(0) / 30)).astype(np.uint8)] * 3)
    view = reshoot(rng, mark - 3)
    middle = view.image(image)[70:122, 70:122, 0].astype(float)
    centre = (np.indices(middle.shape)[::-1] * middle).sum((1, 2)) / middle.sum() + 70
    np.testing.assert_allclose(centre, view.pixels(mark)[0], atol=0.1)


def test_only_a_mirror_renumbers_corners():
    corners = np.arange(32.0).reshape(2, 8, 2)
    found = renumbered(corners, np.array([np.eye(3), np.diag([-1.0, 1, 1])]))
    np.testing.assert_array_equal(found, [corners[0], corners[1, [2, 3, 0, 1, 6, 7, 4, 5]]])


def test_a_new_background_leaves_the_object_alone():
    image, settings = (
        np.full((96, 96, 3), 7, np.uint8),
        Augmentation(lighting=0, blur=0, occlusion=0, background=1),
    )
    corners = np.array([[[30.0, 30], [30, 66], [66, 30], [66, 66]] * 2])
    changed = restyle(image, corners, settings, np.random.default_rng(0))
    assert (changed[35:62, 35:62] == 7).all()
    assert (changed != 7).mean() > 0.3


def test_a_folder_without_photographs_is_named(tmp_path):
    settings = Augmentation(background=1, backgrounds=str(tmp_path))
    with pytest.raises(InputError, match="holds no photographs"):
        restyle(np.zeros((8, 8, 3), np.uint8), np.zeros((0, 8, 2)), settings, np.random.default_rng(0))


def test_proportions_are_recovered_from_clicked_corners():
    rng = np.random.default_rng(0)
    corners = CAMERA.project(
        np.array([cuboid_corners(random_pose(rng, [0, 0, 3]), SIDES) for _ in range(30)])
    )
    found = fit_proportions(CAMERA.unproject(corners + rng.normal(size=corners.shape)))
    np.testing.assert_allclose(found, SIDES / SIDES[0], rtol=0.02)
