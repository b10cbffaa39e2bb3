import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.formats.camera import Camera
from bbtrain.formats.cuboid import UNIT_CORNERS, apparent_size, cuboid_corners
from bbtrain.formats.rigid import invert, pose_from_rotation
from bbtrain.simulation.mesh import SQUARE, Material, MeshBuilder
from bbtrain.simulation.motion import LEVEL_FROM_CAMERA, turned
from bbtrain.simulation.painter import Light, paint
from bbtrain.simulation.sensor import smeared
from bbtrain.simulation.vehicles import VEHICLES

CAMERA = Camera(640, 360, 500.0, 500.0, 322.0, 176.0)
EVEN_LIGHT = Light(np.array([0, 0, 1.0]), np.zeros(3), np.ones(3), np.zeros(3), np.zeros((2, 3)))
WHITE = np.tile([1.0, 1, 1, 0], (len(Material), 1))


def picture(mesh, camera_from_object, palette=WHITE, camera=CAMERA):
    sprite = paint(mesh, palette, 1.0, np.eye(4), camera_from_object, camera, EVEN_LIGHT)
    image = np.zeros((360, 640, 4))
    image[sprite.region] = sprite.pixels / 255
    return image


def seen_from(yaw, pitch, distance):
    rotation = turned(yaw, pitch) @ LEVEL_FROM_CAMERA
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
    blurred = smeared(spot, np.array(shift, float))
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


def nearest_materials(mesh, camera_from_object, pixels):
    """Ray casting. Of faces at about one depth the later wins, as a decal does."""
    object_from_camera = invert(camera_from_object)
    eye, rays = object_from_camera[:3, 3], CAMERA.unproject(pixels) @ object_from_camera[:3, :3].T
    depth, material = np.full(len(rays), np.inf), np.full(len(rays), -1)
    for face in np.flatnonzero((mesh.opacities == 1) & (((eye - mesh.centres) * mesh.normals).sum(1) > 0)):
        polygon, normal = mesh.vertices[mesh.starts[face] : mesh.starts[face + 1]], mesh.normals[face]
        reach = (mesh.centres[face] - eye) @ normal / (rays @ normal)
        turns = rays @ np.cross(polygon - eye, np.roll(polygon, -1, axis=0) - eye).T
        hit = ((turns >= 0).all(1) | (turns <= 0).all(1)) & (reach < depth + 0.012)
        depth[hit], material[hit] = reach[hit], mesh.materials[face]
    return material


@pytest.mark.parametrize(("kind", "usual", "worst"), [("car", 0.98, 0.93), ("drone", 0.93, 0.87)])
def test_painting_order_agrees_with_ray_casting(kind, usual, worst):
    """A drone's parts pierce each other, and no order of whole faces is right there."""
    palette, agreements = WHITE.copy(), []
    palette[:, 0] = np.arange(len(Material)) / 8  # Blue over green names the material under any shading.
    for seed in range(10):
        rng = np.random.default_rng(seed)
        mesh = VEHICLES[kind].random_mesh(rng)
        mesh.opacities[mesh.opacities < 1] = 0
        pose = seen_from(rng.uniform(0, 7), rng.uniform(-1, 0 if kind == "car" else 1), 2.5)
        image = picture(mesh, pose, palette)
        materials = np.where(image[..., 3] == 1, np.rint(8 * image[..., 0] / (image[..., 1] + 1e-9)), -1)
        off_edges = cv2.morphologyEx(materials, cv2.MORPH_GRADIENT, np.ones((3, 3))) == 0
        rows, columns = np.nonzero(off_edges & (materials >= 0))
        rows, columns = rows[::7], columns[::7]
        painted = materials[rows, columns]
        agreements.append(
            np.mean(painted == nearest_materials(mesh, pose, np.c_[columns, rows].astype(float)))
        )
    assert np.mean(agreements) > usual and min(agreements) > worst, agreements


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
        assert (
            paint(mesh, WHITE, 1.0, np.eye(4), pose_from_rotation(position, np.eye(3)), CAMERA, EVEN_LIGHT)
            is None
        )
