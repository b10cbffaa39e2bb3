from dataclasses import replace

import numpy as np
import pytest

from bbtrain.formats.text_file import write_yaml
from bbtrain.labelling.clock import CueCollector, UnknownOffset, find_clock_offset
from bbtrain.labelling.diagnoses import image_warning, pose_warnings
from bbtrain.labelling.gaps import trusted_body
from bbtrain.labelling.scene import Mounted, Scene, Target
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.geometry.rigid import invert, pose_from, z_up_from
from bbtrain.runtime.geometry.trajectory import Trajectory
from support.lab import RIG_FROM_CAMERA, SIDES, Lab, wander


def scene_of(lab, up="z"):
    turn = z_up_from(up)

    def body(path):
        return trusted_body("body", Trajectory.from_poses(lab.log_times, turn.T @ path(lab.log_times) @ turn))

    mount = (
        Mounted(body(lab.rig), RIG_FROM_CAMERA)
        if lab.moving
        else Mounted(None, lab.rig([0])[0] @ RIG_FROM_CAMERA)
    )
    targets = tuple(Target(body(path), np.eye(4), ObjectClass("box"), SIDES) for path in lab.targets.values())
    return Scene(lab.camera, mount, targets, clock_offset=lab.offset)


def footage_of(lab):
    collector = CueCollector(scene_of(lab))
    for time, image in zip(lab.times, lab.images(), strict=True):
        collector.add(time, image)
    return collector.motion()


@pytest.fixture(scope="module", params=[True, False], ids=["moving", "fixed"])
def filmed(request):
    lab = Lab(frames=120, fps=20, moving=request.param)
    return lab, footage_of(lab)


def test_the_offset_is_found_to_a_quarter_of_a_frame(filmed):
    lab, footage = filmed
    fit = find_clock_offset(scene_of(lab).shifted(0), footage)
    assert fit.offset == pytest.approx(lab.offset, abs=0.25 / lab.fps)


def test_the_log_of_another_take_gives_no_offset(filmed):
    lab, footage = filmed
    with pytest.raises(UnknownOffset):
        find_clock_offset(scene_of(replace(lab, seed=7, targets={})), footage)


def test_motion_that_repeats_itself_gives_no_offset():
    circle = wander(0, (3, 0, 1), 0.6)
    lab = Lab(frames=80, fps=20, moving=False, targets={"box": lambda times: circle(np.sin(3 * times))})
    with pytest.raises(UnknownOffset, match="repeats itself"):
        find_clock_offset(scene_of(lab), footage_of(lab))


def test_a_scene_at_rest_is_refused_by_the_command(tmp_path, cli):
    recording = Lab(moving=False, targets={"box": wander(0, (3, 0, 1), 0, 0)}).write(tmp_path / "take")
    write_yaml(tmp_path / "take/recording.yaml", recording | {"mocap": {"clock_offset": "auto"}})
    done = cli("label", recording=tmp_path / "take", out=tmp_path / "out")
    assert done.code and "nothing moves" in done.err and not (tmp_path / "out").exists()


def test_the_images_do_not_contradict_a_right_recording(filmed):
    lab, footage = filmed
    assert image_warning(scene_of(lab), footage) is None
    assert not list(pose_warnings(scene_of(lab), lab.times))


def test_the_images_contradict_mistakes_that_leave_the_target_in_view(filmed):
    lab, footage = filmed
    scene = scene_of(lab)
    wrong = {
        "clock offset is near 1.3": scene.shifted(lab.offset + 0.1),
        "up axis is y": scene_of(lab, "y"),
        "camera.pose is inverted": replace(scene, mount=Mounted(scene.mount.body, invert(scene.mount.pose))),
    }
    for cause, mistaken in wrong.items():
        assert cause in image_warning(mistaken, footage)


def test_a_target_that_yaws_about_y_shows_that_y_is_up():
    def spinning(times):
        return pose_from([3, 0, 1], np.c_[0 * times, 0 * times, np.sin(times / 2), np.cos(times / 2)])

    lab = Lab(frames=200, targets={"box": spinning})
    (warning,) = pose_warnings(scene_of(lab, "y"), lab.times)
    assert "up axis were y" in warning
