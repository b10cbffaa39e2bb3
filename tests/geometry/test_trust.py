import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bbtrain.geometry.lift import Lifted
from bbtrain.geometry.trust import trusted
from bbtrain.runtime.io.cuboid_table import TRUST

UP = torch.tensor([0.0, 0, 1]).double()


def seen(tilt, elevation=0.3, yaw=0.7):
    """An object along x, in the world's axes. A tilt about x is its roll, and one about y its pitch."""
    rotation = (Rotation.from_rotvec(tilt) * Rotation.from_rotvec([0, 0, yaw])).as_matrix()
    position = 10 * np.array([np.cos(elevation), 0, np.sin(elevation)])
    return Lifted(*map(torch.tensor, (rotation, position, np.eye(6), np.ones(()))))


def trust(**values):
    return torch.tensor([values.get(name, 0) for name in TRUST], dtype=torch.float64)


def test_zeros_change_nothing():
    torch.testing.assert_close(trusted(seen([0.2, -0.3, 0]), UP, trust()), seen([0.2, -0.3, 0]))


@pytest.mark.parametrize(("name", "tilt"), [("roll_gain", [0.05, 0, 0]), ("pitch_gain", [0, 0.05, 0])])
def test_a_gain_steepens_its_own_tilt_alone(name, tilt):
    for given, factor in ((tilt, 1.5), ([*tilt[1::-1], 0], 1)):
        found = trusted(seen(given), UP, trust(**{name: 0.5})).rotation
        torch.testing.assert_close(found, seen(factor * np.array(given)).rotation, atol=1e-4, rtol=0)


def test_each_sigma_scales_its_own_direction():
    scales = dict(zip(TRUST[:4], np.log([2, 3, 5, 7]), strict=True))
    covariance = trusted(seen([0, 0, 0], elevation=0), UP, trust(**scales)).covariance
    np.testing.assert_allclose(covariance, np.diag([2, 3, 3, 5, 7, 5]) ** 2, atol=1e-9)


@pytest.mark.parametrize("elevation", [-0.4, 0.3])
def test_gravity_turns_back_a_drone_that_was_seen_from_the_wrong_side(elevation):
    level, flipped = seen([0, 0, 0], elevation), seen([0, -2 * elevation, 0], elevation)
    for given in (level, flipped):
        found = trusted(given, UP, trust(flip_share=1, log_upright=2))
        torch.testing.assert_close(found.rotation, level.rotation, atol=1e-6, rtol=0)


def test_where_both_sides_are_as_likely_the_pitch_is_doubted():
    found = trusted(seen([0, 0.2, 0], elevation=0), UP, trust(flip_share=1))
    assert found.rotation[2, 2] > 0.9999
    assert (found.covariance[4, 4] - 1).sqrt().item() == pytest.approx(0.2, rel=0.02)
