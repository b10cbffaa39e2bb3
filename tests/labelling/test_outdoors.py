from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import TrainingSet, training_spans
from bbtrain.formats.calibrations import read_camera, read_mount
from bbtrain.formats.own_tables import write_cuboids
from bbtrain.formats.text_file import write_yaml
from bbtrain.labelling.gaps import trusted_body
from bbtrain.labelling.resection import resect
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.geometry.rigid import pose_from_rotation
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.cuboid_table import Cuboids
from support import board, lab
from support.outdoors import (
    CAMERA,
    LOG_TIMES,
    OFFSET,
    ORIGIN,
    START,
    TRIPOD,
    detections_of,
    flight,
    write_gpx,
)


def along(path):
    return lambda times: pose_from_rotation(np.column_stack(path(times - START)), np.eye(3))


def resected(motion, seen=None, **keys):
    body = trusted_body("drone", Trajectory.from_positions(LOG_TIMES, motion(LOG_TIMES)[:, :3, 3]))
    return resect(body, detections_of(seen or motion), CAMERA, **keys)


def test_a_flight_gives_the_pose_clock_and_focal_length_among_other_tracks(tmp_path, cli):
    drone, post = flight(0), along(lambda t: [0 * t, 0 * t + 3, 0 * t])
    others = [
        replace(detections_of(each, track=k), score=np.ones(300)) for k, each in ((1, flight(1)), (2, post))
    ]
    write_cuboids(tmp_path / "seen.csv", Cuboids.concatenate([detections_of(drone)[60:], *others]))
    positions = drone(LOG_TIMES)[:, :3, 3]
    log = write_gpx(tmp_path / "log.gpx", LOG_TIMES, positions)
    done = cli(
        "calibrate",
        detections=tmp_path / "seen.csv",
        poses=log,
        fov=75,
        find_focal=True,
        out=tmp_path / "out",
    )
    assert done.code == 0, done.err
    found, camera = read_mount(tmp_path / "out/calibration.yaml"), read_camera(tmp_path / "out/camera.yaml")
    assert np.degrees(Rotation.from_matrix(found.pose[:3, :3].T @ TRIPOD[:3, :3]).magnitude()) < 0.1
    assert found.pose[:3, 3] == pytest.approx(TRIPOD[:3, 3] - positions[0], abs=0.1)
    assert found.clock_offset == pytest.approx(OFFSET, abs=0.005, rel=0)
    assert found.origin[:2] == pytest.approx(ORIGIN[:2], abs=1e-3)
    assert camera.size == CAMERA.size and camera.fov == pytest.approx(64, abs=0.3)


@pytest.mark.parametrize(
    ("motion", "seen", "message"),
    [
        (along(lambda t: [0 * t, 6 * np.sin(0.02 * t**2), 0 * t]), None, "too straight"),
        (along(lambda t: [9 * (t - 43).clip(0), 6 * np.sin(0.02 * t**2), 0 * t]), None, "too straight"),
        (
            along(lambda t: [5 * np.cos(t), 5 * np.sin(t), 0 * t + 2]),
            None,
            "repeats itself|too straight, flat",
        ),
        (flight(0), flight(1), "one flight|is another|too straight, flat"),
    ],
    ids=["line", "a line while filmed", "circle", "another flight"],
)
def test_a_flight_that_cannot_tell_is_refused(motion, seen, message):
    with pytest.raises(InputError, match=message):
        resected(motion, seen)


def test_a_given_clock_offset_is_kept_and_settles_a_circle():
    found = resected(along(lambda t: [5 * np.cos(t), 5 * np.sin(t), 0 * t + 2]), clock_offset=OFFSET)
    assert found.clock_offset == OFFSET
    np.testing.assert_allclose(found.world_from_camera[:3, :3], TRIPOD[:3, :3], atol=1e-3)
    # The chords between the log's samples make the circle 0.12% smaller, and so the camera that much nearer.
    assert np.linalg.norm((found.world_from_camera - TRIPOD)[:3, 3]) < 0.002 * found.range


@pytest.mark.parametrize(
    ("lens", "camera", "charuco"),
    [
        ("pinhole", board.CAMERA, True),
        ("fisheye", Camera(640, 480, 400.0, 402.0, 325.0, 233.0, "equidistant", (0.05, -0.01)), False),
    ],
)
def test_pictures_of_a_board_give_the_lens(tmp_path, cli, lens, camera, charuco):
    keys = board.BoardTake((7, 6), charuco, frames=12, fps=1.5, camera=camera, reach=0.14).write(tmp_path)
    keys = {key: keys[key] for key in ("source", "squares", "square_size", "marker_size")}
    done = cli("calibrate", **keys, lens=lens, out=tmp_path / "out")
    assert done.code == 0, done.err
    found = read_camera(tmp_path / "out/camera.yaml")
    assert found.model == camera.model
    np.testing.assert_allclose(found.matrix, camera.matrix, atol=4)
    pixels = np.array([[120.0, 240], [520, 240], [320, 60], [320, 420]])
    np.testing.assert_allclose(found.project(camera.unproject(pixels)), pixels, atol=4)


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder, take = tmp_path_factory.mktemp("room"), lab.Lab(frames=8, moving=False)
    recording = take.write(folder)
    np.savetxt(folder / "positions.txt", np.loadtxt(folder / "box.txt")[:, :4])
    return folder, take, recording


@pytest.mark.parametrize("target", [{"body": {"file": "positions.txt"}}, {"error": 0.2}])
def test_positions_alone_or_far_off_give_a_depth_and_a_box_that_holds_the_cuboid(room, tmp_path, cli, target):
    folder, take, recording = room
    write_yaml(folder / "rough.yaml", recording | {"targets": [recording["targets"][0] | target]})
    assert cli("label", recording=folder / "rough.yaml", out=tmp_path / "data").code == 0
    dataset = Dataset.open(tmp_path / "data")
    labels, boxes = dataset.sequence("rough").labels, dataset.sequence("rough").boxes
    assert np.isnan(labels.corners).all() and np.isnan(labels.quaternion).all()
    np.testing.assert_allclose(labels.position, take.corners().mean(axis=1), atol=1e-3)
    true = bounding_boxes(lab.opencv_pixels(take.corners()))
    spare = (boxes.box - true) * [-1, -1, 1, 1] / (true[:, 2] - true[:, 0])[:, None]
    low, high = (0.75, 1.5) if "error" in target else (-0.05, 0.3)
    assert low < spare.min() and spare.max() < high and (boxes.track == labels.track).all()
    assert "How far the logs can be trusted" in (tmp_path / "data/audit.html").read_text()
    with pytest.raises(InputError, match="boxes alone"):
        TrainingSet([training_spans(dataset)[0]], tuple(dataset.classes.values()))


def test_two_flight_logs_meet_in_one_world_and_on_one_clock(room, tmp_path, cli):
    folder, take, recording = room
    rig, box = (motion(take.log_times)[:, :3, 3] for motion in (take.rig, take.targets["box"]))
    write_gpx(folder / "rig.gpx", START + take.log_times, rig)
    write_gpx(folder / "box.gpx", START + take.log_times + 60, box)
    camera = {"fov": 56, "body": {"file": "rig.gpx"}, "pose": lab.pose_to_mapping(lab.RIG_FROM_CAMERA)}
    target = recording["targets"][0] | {"body": {"file": "box.gpx", "shift": -60}, "error": 0}
    keys = {"camera": camera, "targets": [target], "mocap": {"clock_offset": START + take.offset}}
    write_yaml(folder / "logs.yaml", recording | keys)
    done = cli("label", recording=folder / "logs.yaml", out=tmp_path / "data")
    assert done.code == 0 and "keep its direction" in done.err
    sequence = Dataset.open(tmp_path / "data").sequence("logs")
    np.testing.assert_allclose(sequence.labels.position, take.corners().mean(axis=1), atol=2e-3)
    assert sequence.camera.fx == pytest.approx(160 / np.tan(np.radians(28)))
