import numpy as np
import pytest

from bbtrain.labelling.gaps import trusted_body
from bbtrain.runtime.geometry.trajectory import Trajectory
from support.lab import wander

TIMES = np.arange(0, 10, 0.01)
ASKED = TIMES[:-1] + 0.004
PATH = wander(3, (3, 0, 1), 0.5, 0.4)
FLIP = np.diag([-1.0, -1, 1, 1])


def between(start, end, times=TIMES):
    return (times > start) & (times < end)


def body_of(poses, noise=0.0, times=TIMES, decimals=9):
    log = Trajectory.from_poses(times, poses)
    positions = log.positions + np.random.default_rng(0).normal(0, noise, log.positions.shape)
    return trusted_body(
        "box", Trajectory(log.times, positions.round(decimals), log.quaternions.round(decimals + 1))
    )


def damaged(fault, lost):
    poses = PATH(TIMES)
    if fault == "blank":
        poses[lost] = np.nan
    elif fault == "origin":
        poses[lost] = np.eye(4)
    elif fault == "frozen":
        poses[lost] = poses[lost.argmax() - 1 if not lost[0] else 500]
    elif fault == "flipped":
        poses[lost] = poses[lost] @ FLIP
    elif fault == "swapped":
        poses[lost, :3, 3] += [0.4, -0.2, 0]
    else:
        poses[lost] = PATH(np.random.default_rng(1).uniform(20, 90, lost.sum()))
    return poses


@pytest.mark.parametrize("span", [(4, 4.015), (4, 4.06), (4, 4.5), (4, 6), (-1, 0.8), (9.3, 11)])
@pytest.mark.parametrize("fault", ["blank", "origin", "frozen", "flipped", "swapped", "garbage"])
def test_a_pose_is_right_or_unknown_whatever_the_fault(fault, span):
    poses = body_of(damaged(fault, between(*span))).at(ASKED)
    known = np.isfinite(poses[:, 0, 0])
    np.testing.assert_allclose(poses[known], PATH(ASKED)[known], atol=0.004)
    assert known[~between(span[0] - 0.05, span[1] + 0.05, ASKED)].all()


@pytest.mark.parametrize(
    ("fault", "reason"), [("blank", "missing"), ("frozen", "frozen"), ("flipped", "jumps")]
)
def test_a_loss_has_its_reason(fault, reason):
    body = body_of(damaged(fault, between(4, 5)))
    assert reason in body.why_lost(4.5)
    assert "outside the log" in body.why_lost(12.0)


@pytest.mark.parametrize(("noise", "decimals"), [(0, 9), (0.0003, 9), (0.0001, 3)])
@pytest.mark.parametrize("clock", ["pauses", "starts late", "comes to rest", "never moves"])
def test_a_body_that_stands_still_is_not_lost(clock, noise, decimals):
    progress = {
        "pauses": TIMES - np.clip(TIMES - 4, 0, 2),
        "starts late": np.maximum(TIMES, 3),
        "comes to rest": 3 * np.sin(np.minimum(TIMES, 6) * np.pi / 12),
        "never moves": 0 * TIMES,
    }[clock]
    assert np.isfinite(body_of(PATH(progress), noise, decimals=decimals).at(ASKED)).all()


def test_a_logger_faster_than_the_tracker_is_interpolated_between_updates():
    poses = body_of(PATH(TIMES[np.arange(len(TIMES)) // 5 * 5])).at(ASKED[:-10])
    np.testing.assert_allclose(poses, PATH(ASKED[:-10]), atol=0.002)


def test_violent_flight_with_uneven_stamps_has_no_jumps():
    stamps = TIMES + np.random.default_rng(0).uniform(0, 0.009, len(TIMES))
    body = body_of(wander(0, shift=1.5, turn=1.5)(3 * TIMES), 0.001, stamps)
    assert len(body.trajectory) == len(TIMES) and not len(body.breaks)


def test_scattered_spikes_cost_only_themselves():
    spikes = np.random.default_rng(0).random(len(TIMES)) < 0.03
    poses = body_of(damaged("swapped", spikes)).at(ASKED[5:-5])
    np.testing.assert_allclose(poses, PATH(ASKED[5:-5]), atol=0.004)


def test_a_jump_that_never_returns_is_not_interpolated_across():
    body = body_of(damaged("swapped", TIMES > 5.001))
    assert body.breaks == pytest.approx([5.0])
    assert np.isnan(body.at(np.array([5.005]))).all()
