from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS, apparent_size, cuboid_corners
from bbtrain.runtime.geometry.rigid import invert, pose_from_rotation, transform
from bbtrain.simulation.backdrop import PixelRays
from bbtrain.simulation.builder import SQUARE, MeshBuilder
from bbtrain.simulation.distractors import DISTRACTORS
from bbtrain.simulation.mesh import Material
from bbtrain.simulation.motion import LEVEL_FROM_CAMERA, from_angles
from bbtrain.simulation.raycaster import Spin, blade_cover, render_sprite
from bbtrain.simulation.sensor import motion_blurred
from bbtrain.simulation.shading import Light, Paint
from bbtrain.simulation.vehicles import VEHICLES

CAMERA = Camera(640, 360, 500.0, 500.0, 322.0, 176.0)
EVEN_LIGHT = Light(np.array([0, 0, 1.0]), np.zeros(3), np.ones(3), np.zeros(3), np.zeros((2, 3)))
WHITE = np.tile([1.0, 1, 1, 0], (len(Material), 1))


def picture(mesh, camera_from_object, palette=WHITE, camera=CAMERA, light=EVEN_LIGHT):
    sprite = render_sprite(
        mesh, Paint(palette), camera_from_object, np.eye(3), PixelRays(camera), light, Spin()
    )
    image = np.zeros((360, 640, 4))
    image[sprite.region] = sprite.pixels / 255
    return image


def seen_from(yaw, pitch, distance):
    rotation = from_angles(yaw, pitch) @ LEVEL_FROM_CAMERA
    return invert(pose_from_rotation(-distance * rotation[:, 2], rotation))


def centroid(weights):
    moments = cv2.moments(weights)
    return np.array([moments["m10"], moments["m01"]]) / moments["m00"]


@pytest.mark.parametrize("distance", [4, 12, 40])
@pytest.mark.parametrize("k1", [0.0, -0.25])
def test_a_painted_box_covers_what_opencv_projects(distance, k1):
    builder, rng = MeshBuilder(), np.random.default_rng(distance)
    builder.stack(np.zeros(3), SQUARE * [0.5, 0.4], [(-0.2, 1), (0.2, 1)], Material.BODY)
    mesh, lens = builder.build(), (k1, 0.05 * (k1 != 0), 0.0, 0.0)
    camera = Camera(640, 360, 500.0, 500.0, 322.0, 176.0, "radtan", lens)
    for _ in range(8):
        position = distance * np.array([*rng.uniform(-0.17, 0.17, 2) * [2, 1], 1])
        pose = pose_from_rotation(position, Rotation.random(random_state=rng).as_matrix())
        corners = cuboid_corners(pose, mesh.sides)
        pixels = cv2.projectPoints(corners, np.zeros(3), np.zeros(3), camera.matrix, np.array(lens))[0][:, 0]
        hull, size = cv2.convexHull(pixels.astype(np.float32)), apparent_size(pixels)
        alpha = picture(mesh, pose, camera=camera)[..., 3].copy()
        assert np.linalg.norm(centroid(alpha) - centroid(hull)) < 0.03 + 0.002 * size
        assert np.sqrt(alpha.sum() / cv2.contourArea(hull)) == pytest.approx(1, abs=0.012)


@pytest.mark.parametrize("shift", [(3, 0), (2, -5), (40, 11)])
def test_motion_blur_spreads_a_spot_without_moving_it(shift):
    spot = np.zeros((31, 31), np.float32)
    spot[15, 15] = 1
    blurred = motion_blurred(spot, np.array(shift, float))
    assert blurred.max() < 0.5
    np.testing.assert_allclose(centroid(blurred), [15, 15], atol=1e-4)


@pytest.mark.parametrize("kind", VEHICLES)
def test_the_cuboid_is_the_tight_box_of_what_is_painted(kind):
    long_lens = Camera(640, 360, 2e5, 2e5, 319.5, 179.5)
    for seed in range(12):
        mesh = VEHICLES[kind].random_mesh(np.random.default_rng(seed))
        for yaw, pitch in [(0, -1.57), (1.571, -0.004)]:
            pose = seen_from(yaw, pitch, 1000)
            painted = np.argwhere(picture(mesh, pose, camera=long_lens)[..., 3] > 0.03)[:, ::-1]
            corners = long_lens.project(cuboid_corners(pose, mesh.sides))
            np.testing.assert_allclose(painted.min(0), corners.min(0), atol=1.5)
            np.testing.assert_allclose(painted.max(0), corners.max(0), atol=1.5)


def test_the_nearer_of_two_parts_that_pierce_each_other_shows():
    builder, palette = MeshBuilder(), WHITE.copy()
    builder.tube([[-0.5, 0, -0.2], [0.5, 0, 0.2]], 0.1, Material.BODY, sides=4)
    builder.tube([[-0.5, 0, 0.2], [0.5, 0, -0.2]], 0.1, Material.DARK, sides=4)
    palette[Material.DARK, :3] = 0
    pose = pose_from_rotation(np.array([0, 0, 4.0]), np.eye(3))
    row = picture(builder.build(), pose, palette)[176]
    assert (row[[290, 354], 3] == 1).all() and row[290, 0] > 0.3 and row[354, 0] == 0


def test_an_upper_part_throws_its_shadow_on_a_lower():
    builder = MeshBuilder()
    builder.box([0, 0, 0], [0.5, 0.5, 0.01], Material.BODY)
    builder.box([0, 0, 0.3], [0.1, 0.1, 0.01], Material.BODY)
    mesh, pose = builder.build(), seen_from(0, -1.57, 4)
    sun = replace(EVEN_LIGHT, sun=np.array([1, 0, 1]) / 2**0.5, direct=np.ones(3), ambient=np.zeros(3))
    image = picture(mesh, pose, light=sun)
    ground = np.array([[-0.3, 0, -0.14], [0.3, 0, -0.14]])
    across, down = CAMERA.project(transform(pose, ground)).round().astype(int).T
    np.testing.assert_allclose(image[down, across, 0], [0, 0.5**0.5], atol=0.01)


@pytest.mark.parametrize("blades", [2, 3])
def test_spinning_spreads_the_blades_without_changing_their_area(blades):
    azimuth = np.linspace(-np.pi, np.pi, 3600, endpoint=False)
    still, smeared_out, disc = (
        blade_cover(np.full(3600, 0.6), azimuth, blades, 0.2, sweep, 0.0) for sweep in (0, 1, 2 * np.pi)
    )
    assert still.max() == pytest.approx(1) and still.min() == pytest.approx(0) and np.ptp(disc) < 1e-5
    np.testing.assert_allclose([still.mean(), smeared_out.mean()], disc.mean(), rtol=1e-3)
    assert disc.mean() == pytest.approx(blades * 0.2 / (2 * np.pi * 0.6), rel=0.1)


@pytest.mark.parametrize("name", DISTRACTORS)
def test_every_distractor_shows(name):
    for seed in range(4):
        mesh = DISTRACTORS[name].random_mesh(np.random.default_rng(seed))
        assert picture(mesh, seen_from(1, -0.2, 8 * np.linalg.norm(mesh.sides)))[..., 3].sum() > 5


def test_no_turn_but_a_quarter_brings_a_multicopter_onto_itself():
    """Else the same picture would have two different labels."""
    for seed in range(40):
        mesh = VEHICLES["drone"].random_mesh(np.random.default_rng(seed))
        upright, *others = (
            picture(mesh, seen_from(yaw, -1.57, 6))[..., 3] > 0.1 for yaw in np.radians([0, 45, 60])
        )
        assert max((upright & other).sum() / (upright | other).sum() for other in others) < 0.75


def test_a_car_shows_red_lights_from_behind_only():
    for seed in range(15):
        rng = np.random.default_rng(seed)
        mesh, palette = VEHICLES["car"].random_mesh(rng), VEHICLES["car"].random_palette(rng)
        palette[[Material.BODY, Material.TRIM], :3] = 0.5
        back, front = (picture(mesh, seen_from(yaw, -0.05, 4), palette) for yaw in (0, np.pi))
        red_back, red_front = ((view[..., 2] - view[..., 1] > 0.25).sum() for view in (back, front))
        assert red_back > 0.015 * back[..., 3].sum() and red_front < 0.1 * red_back


def test_an_object_out_of_view_is_not_painted():
    mesh = VEHICLES["car"].random_mesh(np.random.default_rng(0))
    for position in 40 * UNIT_CORNERS:
        pose = pose_from_rotation(position, np.eye(3))
        assert (
            render_sprite(mesh, Paint(WHITE), pose, np.eye(3), PixelRays(CAMERA), EVEN_LIGHT, Spin()) is None
        )
