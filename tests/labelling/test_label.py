import copy
import csv

import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.text_file import read_yaml, write_yaml
from bbtrain.labelling.label import label_recordings
from bbtrain.labelling.recording import read_recording
from bbtrain.labelling.splits import assign_splits
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import invert, pose_to_mapping, z_up_from
from support.browser import check_page
from support.lab import RIG_FROM_CAMERA, Lab, opencv_pixels, wander, write_log


def refusal(folder, recording):
    write_yaml(folder / "recording.yaml", recording)
    with pytest.raises(InputError) as error:
        label_recordings(folder / "recording.yaml", folder / "out")
    return str(error.value).replace(str(folder), "")


def test_labels_match_opencv_and_lost_frames_are_accounted_for(tmp_path, cli):
    targets = {"box": wander(1, (3, 0.7, 1)), "<b>crate": wander(2, (3, -0.7, 1))}
    lab = Lab(frames=30, targets=targets)
    lab.write(tmp_path / "take")
    tracked = lab.log_times[np.abs(lab.log_times - lab.offset - 0.5) > 0.115]
    write_log(tmp_path / "take/rig.txt", tracked, lab.rig(tracked))
    (tmp_path / "take/frames/frame3.jpg").write_bytes(b"broken")
    done = cli("label", recording=tmp_path / "take", out=tmp_path / "out")
    assert done.code == 0, done.err

    sequence = Dataset.open(tmp_path / "out").sequence("take")
    kept = np.rint(sequence.times * lab.fps).astype(int)
    for name in targets:
        labels = sequence.labels[sequence.labels.classes == name]
        np.testing.assert_allclose(labels.corners, opencv_pixels(lab.corners(name))[kept], atol=0.05)
        np.testing.assert_allclose(labels.position, lab.corners(name).mean(axis=1)[kept], atol=3e-4)
    np.testing.assert_allclose(
        sequence.world_from_camera, lab.rig(sequence.times + lab.offset) @ RIG_FROM_CAMERA, atol=1e-4
    )
    with (tmp_path / "out/dropped.csv").open() as file:
        dropped = {row["image"]: row["reason"] for row in csv.DictReader(file)}
    assert set(dropped) == {f"frame{index}.jpg" for index in (3, *range(12, 19))}
    assert len(kept) + len(dropped) == 30
    text = check_page(tmp_path / "out/audit.html")
    assert "<b>crate" in text and "cannot be decoded" in text and "rig.txt is missing" in text


def test_a_folder_is_split_by_recording_and_an_inconsistent_one_is_left_out(tmp_path, caplog):
    for seed in range(5):
        recording = Lab(seed, frames=4).write(tmp_path / "takes" / f"take {seed}")
    write_yaml(
        tmp_path / "takes/take 4/recording.yaml",
        recording | {"mocap": {"clock_offset": 99}, "split": "train"},
    )
    label_recordings(tmp_path / "takes", tmp_path / "out", every=2)
    dataset = Dataset.open(tmp_path / "out")
    assert {split: len(names) for split, names in dataset.splits.items()} == {"train": 2, "val": 1, "test": 1}
    assert dataset.sequence("take_0").images.tolist() == ["frame0.jpg", "frame2.jpg"]
    assert "take 4" in caplog.text and "clock_offset" in caplog.text


def test_splits_keep_shared_frames_together_and_every_class_in_training(tmp_path):
    recordings = {}
    for index in range(8):
        content = Lab(frames=2).write(tmp_path / str(index))
        content["targets"][0]["class"] = "box" if index < 4 else f"rare{index}"
        content["frames"] = f"../{index // 2 * 2 if index < 4 else index}/frames"
        write_yaml(tmp_path / str(index) / "recording.yaml", content)
        recordings[str(index)] = read_recording(tmp_path / str(index) / "recording.yaml")
    splits = assign_splits(recordings, val=0.4, test=0.4)
    assert splits["0"] == splits["1"] and splits["2"] == splits["3"]
    assert {splits["0"], splits["2"]} == {"train", "test"} and {splits[name] for name in "4567"} == {"train"}


def test_a_y_up_log_and_a_calibration_file_give_the_same_labels(tmp_path):
    lab = Lab(frames=4)
    recording, turn = lab.write(tmp_path), z_up_from("y")
    for name, path in {"rig": lab.rig, **lab.targets}.items():
        write_log(tmp_path / f"{name}.txt", lab.log_times, turn.T @ path(lab.log_times) @ turn)
    write_yaml(tmp_path / "mount.yaml", {"pose": recording["camera"]["pose"], "clock_offset": lab.offset})
    recording["camera"]["pose"], recording["mocap"] = "mount.yaml", {"up": "y"}
    write_yaml(tmp_path / "take.yaml", recording)
    label_recordings(tmp_path / "take.yaml", tmp_path / "out")
    corners = Dataset.open(tmp_path / "out").sequence("take").labels.corners
    np.testing.assert_allclose(corners, opencv_pixels(lab.corners()), atol=0.05)


@pytest.mark.parametrize("moving", [True, False], ids=["moving", "fixed"])
@pytest.mark.parametrize("mistake", ["millimetres", "size", "inverted", "x forward"])
def test_a_mistake_that_leaves_nothing_in_view_is_named(tmp_path, mistake, moving):
    lab = Lab(frames=4, moving=moving, targets={"box": wander(5, (3, 0, 1), 0.1)})
    recording = lab.write(tmp_path)
    mount = RIG_FROM_CAMERA if moving else lab.rig([0])[0] @ RIG_FROM_CAMERA
    if mistake == "size":
        recording["targets"][0]["size"] = [400, 300, 160]
    elif mistake == "inverted":
        recording["camera"]["pose"] = pose_to_mapping(invert(mount))
    elif mistake == "x forward":
        recording["camera"]["pose"]["quaternion_xyzw"] = [0, 0, 0, 1]
    else:
        for name, path in {"rig": lab.rig, **lab.targets}.items():
            poses = path(lab.log_times)
            poses[:, :3, 3] *= 1000
            write_log(tmp_path / f"{name}.txt", lab.log_times, poses)
    assert mistake in refusal(tmp_path, recording)


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (["frames"], "absent.mp4", "does not exist"),
        (["fps"], None, "no times"),
        (["mocap", "clock_ofset"], 1, "did you mean clock_offset"),
        (["mocap", "clock_offset"], "soon", "must be a number"),
        (["mocap", "up"], "x", "one of z, y, -z"),
        (["camera", "body"], "rig", "needs mocap.file"),
        (["targets"], {"class": "box"}, "must be a list"),
        (["targets", 0, "size"], [1, 0, 1], "positive"),
        (["targets", 0, "symmetry"], 3, "one of 1, 2, 4"),
        (["targets", 0, "body"], None, "pose is missing"),
        (["targets", 0, "class"], None, "recording.yaml: targets[0] needs class"),
        (["targets", 0, "pose"], {"position": [1, 2]}, "targets[0].pose is wrong: position must be 3"),
        (["frames"], {"bag": "absent.bag", "topic": "/image"}, "frames.bag names"),
        (["camera"], "camera.yaml", "camera must hold keys and values"),
    ],
)
def test_a_bad_recording_file_gets_one_clear_line(tmp_path, keys, value, message):
    recording = section = copy.deepcopy(Lab(frames=2).write(tmp_path))
    for key in keys[:-1]:
        section = section[key]
    section[keys[-1]] = value
    found = refusal(tmp_path, recording)
    assert message in found and "\n" not in found


def test_a_fault_in_mocap_is_named_before_the_bodies_that_need_it(tmp_path):
    recording = Lab(frames=2).write(tmp_path) | {"mocap": {"file": "absent.csv"}}
    recording["camera"]["body"] = "rig"
    assert "mocap.file names" in refusal(tmp_path, recording)


def test_the_template_is_a_valid_recording(tmp_path, request):
    template = request.config.rootpath / "data/recording.yaml"
    (tmp_path / "recording.yaml").write_text(template.read_text())
    for name in ("flight1.mp4", "camera.yaml", "take1.csv"):
        (tmp_path / name).touch()
    recording = read_recording(tmp_path / "recording.yaml")
    assert recording.clock_offset is None and recording.targets[0].object_class.motion == "multicopter"


@pytest.fixture
def cabinet(shared):
    folder = shared / "data/tum_cabinet"
    cabinet = read_yaml(folder / "cabinet.yaml")
    pose = {"position": cabinet["position_m"], "quaternion_xyzw": cabinet["quaternion_xyzw"]}
    return {
        "frames": folder / "images",
        "timestamps": folder / "timestamps.txt",
        "camera": {"calibration": folder / "camera.yaml", "body": {"file": folder / "camera_poses.txt"}},
        "targets": [{"class": "cabinet", "size": cabinet["size_m"], "pose": pose}],
    }


def test_the_offset_of_the_real_cabinet_is_found(tmp_path, cabinet):
    write_yaml(tmp_path / "cabinet.yaml", cabinet | {"mocap": {"clock_offset": "auto"}})
    (audit,) = label_recordings(tmp_path / "cabinet.yaml", tmp_path / "out", every=20)
    assert abs(audit.clock_offset) < 0.67 / 4


def test_the_real_cabinet_is_labelled_and_its_worst_labels_are_suspected(tmp_path, cabinet):
    write_yaml(tmp_path / "cabinet.yaml", cabinet)
    (audit,) = label_recordings(tmp_path / "cabinet.yaml", tmp_path / "out")
    assert audit.labels == 58 and not audit.warnings
    suspected = [int(suspect.image[:6]) for suspect in audit.suspects]
    assert suspected[0] == 0 and {7, 20} <= set(suspected)


def test_one_log_in_millimetres_among_right_ones_is_named(tmp_path):
    lab = Lab(frames=3, targets={"box": wander(1, (3, 0, 1)), "far": wander(2, (3000, 500, 1000), 0)})
    lab.write(tmp_path / "take")
    (audit,) = label_recordings(tmp_path / "take", tmp_path / "out")
    assert any("targets[1]" in warning and "millimetres" in warning for warning in audit.warnings)


def test_footage_of_an_empty_room_gives_negatives(tmp_path):
    recording = Lab(frames=3).write(tmp_path / "take")
    write_yaml(tmp_path / "take/recording.yaml", recording | {"targets": []})
    label_recordings(tmp_path / "take", tmp_path / "out")
    sequence = Dataset.open(tmp_path / "out").sequence("take")
    assert len(sequence) == 3 and not len(sequence.labels)
