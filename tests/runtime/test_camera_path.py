import numpy as np
import pytest

from bbtrain.formats.calibrations import read_mount
from bbtrain.formats.text_file import write_yaml
from bbtrain.runtime.geometry.rigid import pose_from, pose_to_mapping
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.camera_path import camera_path

TIMES = np.arange(0, 2, 0.01)
RISING_ALONG_Y = Trajectory.from_samples(TIMES, np.outer(TIMES, [0, 1, 0]), np.tile([0, 0, 0, 1], (200, 1)))
MOUNT = pose_from([0.1, 0, 0], [0, 0.6, 0, 0.8])


@pytest.fixture
def mount(tmp_path):
    write_yaml(tmp_path / "calibration.yaml", {"pose": pose_to_mapping(MOUNT), "clock_offset": 0.5})
    return read_mount(tmp_path / "calibration.yaml")


def test_with_nothing_given_the_camera_is_level_and_a_warning_says_so(caplog):
    (pose,) = camera_path(None)([3.0])
    np.testing.assert_allclose(pose[:3, 2], [1, 0, 0], atol=1e-12)
    np.testing.assert_allclose(pose[:3, 1], [0, 0, -1], atol=1e-12)
    assert "wrong vertical" in caplog.text


def test_a_mount_alone_is_the_cameras_place_in_the_world(mount, caplog):
    np.testing.assert_allclose(camera_path(None, mount=mount)([0, 9]), [MOUNT, MOUNT], atol=1e-12)
    assert not caplog.text


@pytest.mark.parametrize(("clock_offset", "height"), [(None, 1.5), (0.0, 1.0), (-0.25, 0.75), (5, np.nan)])
def test_a_given_clock_offset_wins_over_the_mounts(mount, clock_offset, height):
    pose = camera_path(RISING_ALONG_Y, "y", clock_offset, mount)(1.0)
    np.testing.assert_allclose(pose, pose_from([0, 0, height], [0, 0, 0, 1]) @ MOUNT, atol=1e-12)


def test_a_cameras_own_log_keeps_its_optical_axis_when_the_world_is_turned():
    pose = camera_path(RISING_ALONG_Y, "y")(1.0)
    np.testing.assert_allclose(pose[:3, 2:], [[0, 0], [-1, 0], [0, 1]], atol=1e-12)
