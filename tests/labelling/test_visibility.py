import numpy as np
import pytest

from bbtrain.labelling import visibility
from bbtrain.labelling.gaps import trusted_body
from bbtrain.labelling.scene import Mounted, Scene, Target
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.geometry.rigid import invert, pose_from, transform
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from support.lab import CAMERA, SIDES, wander


def standing(*position, sides=SIDES):
    return Target(None, pose_from(position, [0, 0, 0, 1]), ObjectClass("box"), np.array(sides))


def lost(centre, start, end):
    times = np.arange(0, 10, 0.01)
    times = times[(times < start) | (times > end)]
    body = trusted_body("box", Trajectory.from_poses(times, wander(0, centre)(times)))
    return Target(body, np.eye(4), ObjectClass("box"), SIDES)


def labels_of(*targets):
    scene = Scene(CAMERA, Mounted(None, LEVEL_ALONG_X), targets)
    return visibility.FrameLabeller(scene).label(np.array([5.0]))[0]


def reasons(found):
    return [reason for reason, _ in found.ignored]


@pytest.mark.parametrize(
    "position", [(-3, 0, 0), (1.5, 3, 0), (0, 2, 0)], ids=["behind", "folded back", "beside"]
)
def test_a_target_out_of_view_leaves_a_plain_negative(position):
    found = labels_of(standing(*position))
    assert not len(found.labelled) and not found.ignored and not found.dropped


@pytest.mark.parametrize("seed", range(5))
def test_whatever_shows_of_a_target_is_labelled_or_ignored(seed):
    rng = np.random.default_rng(seed)
    for _ in range(30):
        sides = rng.uniform(0.1, 1, 3) * [4, 1, 1]
        target = Target(
            None, pose_from(rng.normal(0.3, 0.8, 3), rng.normal(size=4)), ObjectClass("box"), sides
        )
        points = transform(invert(LEVEL_ALONG_X) @ target.pose, rng.uniform(-0.5, 0.5, (500, 3)) * sides)
        pixels = CAMERA.project(points[CAMERA.in_field(points)])
        pixels = pixels[((pixels > 8) & (pixels < np.array(CAMERA.size) - 8)).all(axis=1)]
        found = labels_of(target)
        if len(pixels) and not len(found.labelled):
            ((_, box),) = found.ignored
            assert (pixels > box[:2] - 8).all() and (pixels < box[2:] + 8).all()


def test_a_target_partly_behind_the_camera_gets_no_label():
    found = labels_of(standing(1, 0.5, 0, sides=(4, 0.3, 0.3)))
    assert not len(found.labelled) and reasons(found) == [visibility.UNPROJECTABLE]


def test_only_the_further_of_two_targets_in_line_is_hidden():
    found = labels_of(standing(5, 0, 0), standing(2, 0, 0), standing(5, 1.5, 0))
    assert found.labelled.tolist() == [1, 2] and reasons(found) == [visibility.HIDDEN]


def test_a_small_target_in_front_does_not_hide_a_large_one():
    assert labels_of(standing(5, 0, 0, sides=(2, 2, 2)), standing(3, 0, 0)).labelled.tolist() == [0, 1]


def test_a_lost_target_that_may_be_in_view_drops_the_frame():
    assert "missing" in labels_of(lost((3, 0, 0), 4.5, 5.5)).dropped


def test_a_lost_target_costs_the_others_nothing():
    found = labels_of(lost((3, 0, 0), 4.5, 5.5), standing(3, 1, 0))
    assert found.labelled.tolist() == [1] and reasons(found) == [visibility.LOST] and not found.dropped


def test_a_target_lost_behind_the_camera_matters_only_once_it_could_have_come_round():
    assert not labels_of(lost((-3, 0, 0), 4.8, 5.2)).dropped
    assert labels_of(lost((-3, 0, 0), 1, 9)).dropped
