import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.formats.calibrations import read_mount
from bbtrain.labelling.gaps import trusted_body
from bbtrain.labelling.hand_eye import calibrate
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import invert, pose_from, pose_from_rotation, z_up_from
from bbtrain.runtime.geometry.trajectory import Trajectory
from support.board import BoardTake
from support.browser import check_page
from support.lab import wander, write_log

LOG_TIMES = np.arange(0, 30, 0.02)
X, Y = pose_from([0.08, -0.03, 0.05], [0.3, -0.5, 0.1, 0.8]), pose_from([1, 2, 0.5], [0.6, 0.2, -0.7, 0.3])
HAND = wander(0, shift=0.3, turn=0.5)


def streams(offset=0.083, path=HAND, fixed=False, outliers=0.1):
    rng = np.random.default_rng(0)
    times = 4 - offset + np.arange(300) / 15
    scale = np.where(rng.random((300, 1)) < outliers, 80, 1)
    turns = Rotation.from_rotvec(rng.normal(0, 0.003, (300, 3)) * scale).as_matrix()
    seen = (
        invert(Y)
        @ path(times + offset)
        @ X
        @ pose_from_rotation(rng.normal(0, 0.002, (300, 3)) * scale, turns)
    )
    body = trusted_body("rig", Trajectory.from_poses(LOG_TIMES, path(LOG_TIMES)))
    return body, Trajectory.from_poses(times, invert(seen) if fixed else seen)


def miss(pose, truth):
    """Millimetres and degrees."""
    gap = invert(truth) @ pose
    return 1000 * np.linalg.norm(gap[:3, 3]), np.degrees(Rotation.from_matrix(gap[:3, :3]).magnitude())


@pytest.mark.parametrize(
    ("offset", "fixed", "outliers"), [(0.004, False, 0), (-41.3, False, 0.25), (1e9, True, 0.1)]
)
def test_the_pose_and_the_offset_are_found_within_their_stated_spread(offset, fixed, outliers):
    found = calibrate(*streams(offset, fixed=fixed, outliers=outliers), fixed=fixed)
    errors = np.array([*miss(found.pose, Y if fixed else X), 1000 * abs(found.clock_offset - offset)])
    assert (errors < [3, 0.15, 2]).all()
    assert (errors < 4 * np.multiply(found.deviation, [1000, 180 / np.pi, 1000])).all()
    assert found.residuals.outliers.mean() == pytest.approx(outliers, abs=0.05)


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (wander(0, shift=0.3, turn=np.array([0, 0, 0.8])), "one axis"),
        (wander(0, shift=0.3, turn=0), "one axis"),
        (lambda times: HAND(np.sin(times * 2) + 0.5 * np.cos(times * 4)), "repeats itself"),
    ],
)
def test_motion_that_cannot_fix_the_answer_is_refused(path, message):
    with pytest.raises(InputError, match=message):
        calibrate(*streams(path=path))


@pytest.mark.parametrize("mistake", ["fixed=true", "millimetres", "squares", "same take"])
def test_streams_that_disagree_are_refused_with_the_likely_cause(mistake):
    body, seen = streams(fixed=mistake == "fixed=true", path=HAND)
    scale = {"millimetres": 1000, "squares": 1.25}.get(mistake, 1)
    if mistake == "same take":
        body = streams(path=wander(1, shift=0.3, turn=0.5))[0]
    with pytest.raises(InputError, match=mistake):
        calibrate(body, Trajectory(seen.times, seen.positions * scale, seen.quaternions))


def test_a_y_up_log_gives_a_mount_in_z_up_axes(tmp_path, cli):
    seen, turn = streams()[1], z_up_from("y")
    write_log(tmp_path / "rig.txt", LOG_TIMES, turn.T @ HAND(LOG_TIMES) @ turn)
    write_log(tmp_path / "seen.txt", seen.times, seen.poses)
    done = cli(
        "calibrate",
        poses=tmp_path / "rig.txt",
        camera_poses=tmp_path / "seen.txt",
        up="y",
        out=tmp_path / "out",
    )
    assert done.code == 0, done.err
    pose, offset, _ = read_mount(tmp_path / "out/calibration.yaml")
    assert np.less(miss(pose, X), [3, 0.15]).all() and offset == pytest.approx(0.083, abs=0.002)
    assert "outliers" in check_page(tmp_path / "out/report.html")


@pytest.mark.parametrize(
    ("squares", "charuco", "fixed"), [((7, 6), False, False), ((8, 6), False, True), ((7, 6), True, False)]
)
def test_board_images_give_the_mount(tmp_path, cli, squares, charuco, fixed):
    take = BoardTake(squares, charuco, fixed)
    done = cli("calibrate", **take.write(tmp_path), out=tmp_path / "out")
    assert done.code == 0, done.err
    pose, offset, _ = read_mount(tmp_path / "out/calibration.yaml")
    assert np.less(miss(pose, take.truth), [4, 0.3]).all() and offset == pytest.approx(take.offset, abs=0.004)


def test_counting_inner_corners_is_named_as_the_likely_mistake(tmp_path, cli):
    keys = BoardTake((7, 6), frames=3).write(tmp_path) | {"squares": [6, 5]}
    done = cli("calibrate", **keys, out=tmp_path / "out")
    assert done.code and "not inner corners" in done.err
