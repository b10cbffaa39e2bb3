import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from bbtrain.formats.pose_logs.reader import read_tum, write_tum
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import invert, pose_from, quaternion_of, to_z_up, transform
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.camera_path import pose_from_mapping

TURNS = Rotation.concatenate([Rotation.random(40, 0), Rotation.from_rotvec(np.pi * np.eye(3))])
POSITIONS = np.random.default_rng(0).normal(size=(len(TURNS), 3))


def test_poses_agree_with_scipy_even_at_half_turns():
    poses = pose_from(POSITIONS, TURNS.as_quat())
    np.testing.assert_allclose(poses[:, :3, :3], TURNS.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(abs(np.sum(quaternion_of(poses) * TURNS.as_quat(), axis=1)), 1)
    np.testing.assert_allclose(invert(poses), np.linalg.inv(poses), atol=1e-12)
    np.testing.assert_allclose(transform(poses, [1, 2, 3]), TURNS.apply([1, 2, 3]) + POSITIONS)


@pytest.mark.parametrize(
    ("up", "vertical", "turned"), [("y", [0, 1, 0], [1, -3, 2]), ("-z", [0, 0, -1], [1, -2, -3])]
)
def test_a_turn_about_the_logs_vertical_becomes_one_about_z(up, vertical, turned):
    pose = to_z_up(pose_from([1, 2, 3], Rotation.from_rotvec(0.4 * np.array(vertical)).as_quat()), up)
    np.testing.assert_allclose(
        pose, pose_from(turned, Rotation.from_rotvec([0, 0, 0.4]).as_quat()), atol=1e-12
    )


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"position": [1, 2]}, "position must be 3 numbers"),
        ({"quaternion_wxyz": [1, 0, 0, 0]}, "not quaternion_wxyz"),
        ({"quaternion_xyzw": [0, 0, 90, 1]}, "length 90"),
        ([0, 0, 0], "a pose is"),
    ],
)
def test_a_senseless_pose_is_refused(mapping, message):
    with pytest.raises(InputError, match=f"^rig.yaml.*{message}"):
        pose_from_mapping(mapping, "rig.yaml")


def test_interpolation_agrees_with_scipy():
    times = np.cumsum(np.random.default_rng(1).uniform(0.01, 0.02, len(TURNS)))
    asked = np.linspace(times[0], times[-4], 200)
    poses = Trajectory.from_samples(times, POSITIONS, TURNS.as_quat()).at(asked)
    np.testing.assert_allclose(poses[:, :3, :3], Slerp(times, TURNS)(asked).as_matrix(), atol=1e-9)
    np.testing.assert_allclose(poses[:, 0, 3], np.interp(asked, times, POSITIONS[:, 0]))


def test_nothing_is_made_up_outside_the_log_or_across_a_gap():
    times = np.r_[0:1:0.01, 2:3:0.01]
    body = Trajectory.from_samples(times, np.outer(times, [1, 0, 0]), np.tile([0, 0, 0, 1], (200, 1)))
    found = body.at([-0.1, 0, 0.505, 0.99, 1.5, 1.9999999, 2.99, 3.1, np.nan])[:, 0, 3]
    np.testing.assert_allclose(found, [np.nan, 0, 0.505, 0.99, np.nan, 2, 2.99, np.nan, np.nan])
    assert body.at(1.5, max_gap=2)[0, 3] == pytest.approx(1.5)


def test_samples_are_sorted_and_only_invalid_ones_are_dropped():
    quaternions = [[0, 0, 0, 1]] * 4 + [[0, 0, 0, 0]]
    body = Trajectory.from_samples(
        [2, 1, 1, 3, 4], [[2] * 3, [1] * 3, [1] * 3, [np.nan] * 3, [0] * 3], quaternions
    )
    assert body.times.tolist() == body.positions[:, 0].tolist() == [1, 1, 2]
    np.testing.assert_allclose(body.at([1, 1.5])[:, 0, 3], [1, 1.5])


def test_tum_keeps_epoch_times_to_a_microsecond(tmp_path):
    body = Trajectory.from_samples(1.7e9 + np.arange(len(TURNS)) / 120, POSITIONS, TURNS.as_quat())
    write_tum(tmp_path / "poses.txt", body)
    found = read_tum(tmp_path / "poses.txt")
    np.testing.assert_allclose(found.times, body.times, rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.poses, body.poses, atol=1e-8)


@pytest.mark.parametrize(
    "text", ["# t x y z qw qx qy qz\n0 0 0 0 1 0 0 0\n", "0 1 2 3 4 5 6 7\n", "0 1 2 3\n"]
)
def test_what_only_looks_like_tum_is_refused(tmp_path, text):
    (tmp_path / "poses.txt").write_text(text)
    with pytest.raises(InputError, match="t x y z qx qy qz qw"):
        read_tum(tmp_path / "poses.txt")
