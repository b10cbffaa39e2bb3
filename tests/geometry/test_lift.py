import cv2
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bbtrain.filters.interface import measure
from bbtrain.geometry import algebra
from bbtrain.geometry.lift import lift_pixels
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS

CAMERA = Camera(1280, 720, 700.0, 690.0, 630.0, 350.0, "radtan", (-0.1, 0.02, 0.001, -0.001, 0.0))
SIDES = np.array([1.0, 0.8, 0.3])


def scene(count, near, far, seed=0):
    rng = np.random.default_rng(seed)
    rotation = Rotation.random(count, random_state=seed).as_matrix()
    position = np.c_[rng.uniform(-0.4, 0.4, (count, 2)), np.ones(count)] * rng.uniform(near, far, (count, 1))
    pixels = CAMERA.project((UNIT_CORNERS * SIDES) @ rotation.swapaxes(1, 2) + position[:, None])
    return rotation, position, pixels


def lifted(pixels, sigma=1.0):
    pixels = torch.as_tensor(pixels)
    sides = torch.tensor(2.5 * SIDES).expand(len(pixels), 3)
    return lift_pixels(CAMERA, pixels, torch.ones_like(pixels) * sigma, sides)


@pytest.mark.parametrize(("near", "far"), [(1.3, 2), (3, 10), (50, 300)])
def test_exact_corners_give_the_true_pose(near, far):
    rotation, position, pixels = scene(200, near, far)
    found = lifted(pixels)
    np.testing.assert_allclose(found.position, position, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.rotation, rotation, atol=1e-5)


def test_noisy_corners_give_opencvs_pose():
    rotation, position, pixels = scene(20, 4, 12)
    pixels += np.random.default_rng(1).normal(size=pixels.shape)
    found = lifted(pixels)
    for k in range(20):
        start = cv2.Rodrigues(rotation[k])[0], position[k].reshape(3, 1).copy()
        lens = CAMERA.matrix, np.array(CAMERA.distortion)
        _, turn, shift = cv2.solvePnP(UNIT_CORNERS * SIDES, pixels[k], *lens, *start, True)
        np.testing.assert_allclose(found.position[k], shift[:, 0], atol=2e-3)
        np.testing.assert_allclose(found.rotation[k], cv2.Rodrigues(turn)[0], atol=1e-3)


def test_the_covariance_and_the_chi_square_are_calibrated():
    rotation, position, pixels = scene(2000, 5, 10)
    rng = np.random.default_rng(2)
    sigma = rng.uniform(0.2, 1.5, pixels.shape)
    found = lifted(pixels + sigma * rng.normal(size=pixels.shape), torch.tensor(sigma))
    turn = Rotation.from_matrix(found.rotation.numpy() @ rotation.swapaxes(1, 2)).as_rotvec()
    error = np.c_[found.position.numpy() - position, turn][..., None]
    assert (error * np.linalg.solve(found.covariance, error)).sum(1).mean() == pytest.approx(6, rel=0.06)
    assert found.reduced_chi2.mean() == pytest.approx(1, rel=0.05)


def test_the_reduced_chi_square_keeps_its_released_name():
    found = lifted(scene(1, 3, 5)[2], torch.ones(1, 8, 2))._replace(misfit=torch.tensor([3.0]))
    measured = measure(found, torch.ones(1, 3), torch.eye(4)[None], torch.zeros(1), torch.tensor([True]))
    assert found.misfit == found.reduced_chi2 == measured.misfit == measured.reduced_chi2 == 3


def position_given_attitude(rays, rotation, sides):
    """The paper's Lemma 1: the normalised position, by linear least squares, when the attitude is known."""
    arms = torch.tensor(UNIT_CORNERS) * sides / sides[0] @ rotation.mT
    eye = algebra.identity(3, rays)
    flatten = eye - (rays / rays[..., 2:])[..., None] * eye[2]
    normal = flatten.mT @ flatten
    return -(algebra.inverse3(normal.sum(-3)) @ (normal @ arms[..., None]).sum(-3))[..., 0]


def test_lemma_one_recovers_the_position():
    rotation, position, pixels = scene(20, 2, 30)
    inputs = (torch.tensor(part) for part in (CAMERA.unproject(pixels), rotation, 3 * SIDES))
    np.testing.assert_allclose(position_given_attitude(*inputs), position, atol=1e-6)


def test_gradients_match_finite_differences():
    pixels = scene(1, 3, 5)[2] + np.random.default_rng(3).normal(size=(1, 8, 2))
    inputs = [torch.tensor(part, requires_grad=True) for part in (pixels, np.ones((1, 8, 2)), SIDES[None])]
    assert torch.autograd.gradcheck(
        lambda *parts: tuple(lift_pixels(CAMERA, *parts)), inputs, eps=1e-5, atol=1e-5, fast_mode=True
    )


@pytest.mark.parametrize("spread", [(0, 0), (50, 0), (300, 300)], ids=["a point", "a line", "anywhere"])
def test_nonsense_gives_finite_values_and_gradients(spread):
    pixels = torch.tensor([630, 350] + np.random.default_rng(4).normal(size=(100, 8, 2)) * spread)
    found = lifted(pixels.requires_grad_())
    sum(part.sum() for part in found).backward()
    assert all(part.isfinite().all() for part in (*found, pixels.grad))


@pytest.mark.parametrize("size", [2, 3, 6])
def test_closed_form_inverses(size):
    factor = torch.randn(5, size, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    matrices = factor @ factor.mT if size == 6 else factor
    torch.testing.assert_close(getattr(algebra, f"inverse{size}")(matrices), torch.linalg.inv(matrices))
