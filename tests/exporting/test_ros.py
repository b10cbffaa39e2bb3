"""Bags and the node, on serialised ROS messages. The detector reads coloured dots."""

import runpy
import sys
from functools import partial
from itertools import cycle
from types import SimpleNamespace
from unittest.mock import MagicMock

import av
import cv2
import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from bbtrain.detectors.model import Model
from bbtrain.exporting.bundle import export_bundle
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.bag_path import path_in_tf
from bbtrain.formats.bags import open_bag, standard_types
from bbtrain.formats.own_tables import read_tracks
from bbtrain.formats.track_bag import built
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import invert, pose_from, quaternion_of
from bbtrain.runtime.ros.bridge import PARAMETERS, Bridge
from bbtrain.runtime.ros.reading import stamp_of
from bbtrain.runtime.ros.writing import MARKERS, ODOMETRY, TYPES, header_at, vector
from bbtrain.runtime.tracking.tracker import TrackerSettings
from support.bags import new_bag
from support.markers import ACTOR, FISHEYE, FPS, camera_at, dot_detector, photograph
from support.true_world import CLASSES, SIDES

START, FRAMES = 1.7e9, 12
MOUNT = pose_from([0.1, 0, 0.05], [-0.5, 0.5, -0.5, 0.5])
TF = "tf2_msgs/msg/TFMessage"
INFO = {
    "width": FISHEYE.width,
    "height": FISHEYE.height,
    "distortion_model": "equidistant",
    "d": [*FISHEYE.distortion, 0, 0],
    "k": FISHEYE.matrix.ravel(),
}


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("robot") / "bundle"
    export_bundle(Model(dot_detector(classes=CLASSES[:1])), partial(build_estimator, "fixed_size"), folder)
    return folder


def link(time, parent, child, pose):
    transform = {"translation": vector(pose[:3, 3]), "rotation": vector(quaternion_of(pose))}
    return [{"header": header_at(time, parent), "child_frame_id": child, "transform": transform}]


def record(path, kind="mcap", poses="tf", compressed=False):
    """Poses are at 50 Hz, and each is recorded 80 ms late: after the next image."""
    events = [(0, "/tf_static", TF, {"transforms": link(0, "base_link", "optical", MOUNT)})] * (
        poses != "pose"
    )
    for time in np.arange(-1, 40) / 50 + 0.003:
        header, body = header_at(START + time, "map"), camera_at(time) @ invert(MOUNT)
        own = camera_at(time) if poses == "pose" else body
        pose = {"position": vector(own[:3, 3]), "orientation": vector(quaternion_of(own))}
        message = {
            "tf": ("/tf", TF, {"transforms": link(START + time, "map", "base_link", body)}),
            "pose": ("/pose", "geometry_msgs/msg/PoseStamped", {"header": header, "pose": pose}),
            "odometry": (
                "/odom",
                "nav_msgs/msg/Odometry",
                {"header": header, "child_frame_id": "base_link", "pose": {"pose": pose}},
            ),
        }
        events.append((time + 0.08, *message[poses]))
    for time in np.arange(FRAMES) / FPS:
        header, image = {"header": header_at(START + time, "optical")}, photograph(time)
        raw = {
            "height": 300,
            "width": 400,
            "step": 1200,
            "encoding": "rgb8",
            "data": image[..., ::-1].ravel(),
        }
        packed = {"format": "png", "data": cv2.imencode(".png", image)[1].ravel()}
        events.append((time, "/camera_info", "sensor_msgs/msg/CameraInfo", header | INFO))
        if compressed:
            events.append((time, "/image_raw/compressed", "sensor_msgs/msg/CompressedImage", header | packed))
        else:
            events.append((time, "/image_raw", "sensor_msgs/msg/Image", header | raw))
    with new_bag(path, kind) as write:
        for time, topic, name, fields in sorted(events, key=lambda event: event[0]):
            write(topic, name, START + time, **fields)
    return path


def truth(times):
    return np.array([ACTOR.path(time - START) for time in times])


def xyz(point):
    return [point.x, point.y, point.z]


@pytest.mark.parametrize(("kind", "poses"), [("ros1", "tf"), ("sqlite3", "pose"), ("mcap", "odometry")])
def test_a_bag_gives_track_its_frames_calibration_and_poses(bundle, cli, tmp_path, kind, poses):
    done = cli(
        "track", model=bundle, source=record(tmp_path / "bag", kind, poses), size=0.5, out=tmp_path / "out"
    )

    tracks = read_tracks(tmp_path / "out/tracks.csv")
    assert done.code == 0 and ("own pose" in done.err) == (poses == "pose")
    assert tracks.t == pytest.approx(START + np.arange(FRAMES) / FPS, abs=1e-5)
    assert np.abs(tracks.position - truth(tracks.t)).max() < 0.08


def test_the_written_bag_and_video_hold_the_tables_tracks(bundle, cli, tmp_path):
    keys = {"source": record(tmp_path / "bag"), "topic": "image_raw", "out": tmp_path / "out"}
    for _ in range(2):
        assert cli("track", model=bundle, **keys, size=0.5, bag=True, overlay=True).code == 0

    tracks, (file,) = read_tracks(tmp_path / "out/tracks.csv"), (tmp_path / "out/tracks_bag").glob("*.mcap")
    with open_bag(file) as bag:
        odometry, markers, tf = (
            [message for _, _, message in bag.messages([topic])]
            for topic in (f"/{ODOMETRY}", f"/{MARKERS}", "/tf")
        )
    assert [stamp_of(each) for each in odometry] == pytest.approx(tracks.t, abs=1e-5)
    assert [xyz(each.pose.pose.position) for each in odometry] == pytest.approx(tracks.position, rel=1e-4)
    last, (clear, cuboid, name) = odometry[-1], markers[-1].markers
    turn = Rotation.from_quat([*xyz(last.pose.pose.orientation), last.pose.pose.orientation.w])
    assert turn.apply(xyz(last.twist.twist.linear)) == pytest.approx(tracks.velocity[-1], abs=1e-4)
    assert (last.header.frame_id, last.child_frame_id, name.text) == ("map", "quad_0", "quad_0")
    assert (clear.action, cuboid.type, name.type) == (clear.DELETEALL, cuboid.CUBE, name.TEXT_VIEW_FACING)
    assert xyz(cuboid.scale) == pytest.approx(SIDES, rel=0.01) and cuboid.color.a > 0
    assert not clear.ns  # With one, RViz would clear that namespace alone.
    camera = xyz(tf[-1].transforms[0].transform.translation)
    assert camera == pytest.approx(camera_at(tracks.t[-1] - START)[:3, 3], abs=1e-3)
    with av.open(str(tmp_path / "out/overlay.mp4")) as video:
        stream = video.streams.video[0]
        assert (stream.codec.name, stream.pix_fmt, stream.frames, stream.average_rate) == (
            "h264",
            "yuv420p",
            FRAMES,
            FPS,
        )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"topic": "depth"}, "/image_raw"), ({"world_frame": "moon"}, "world_frame=moon"), ({"up": "y"}, "up=")],
)
def test_a_mistake_about_a_bag_gets_one_line(bundle, cli, tmp_path, keys, cause):
    done = cli("track", model=bundle, source=record(tmp_path / "bag"), **keys, out=tmp_path / "out")
    assert done.code == 1 and done.err.count("\n") == 1 and cause in done.err


def play(path, takers, dropped=()):
    with open_bag(path) as bag:
        for topic, _, message in bag.messages([name for name in bag.topics() if name not in dropped]):
            yield {f"/{name.lstrip('/')}": take for name, take in takers.items()}[topic](message)


def published(bridge, path, dropped=()):
    takers, types = {each.topic: each.take for each in bridge.subscriptions}, standard_types()
    results = [result for _ in play(path, takers, dropped) for result in bridge.results()]
    data = [types.serialize_cdr(built(types, TYPES[topic], own), TYPES[topic]) for topic, own in results]
    return [types.deserialize_cdr(own, TYPES[topic]) for (topic, _), own in zip(results, data, strict=True)]


@pytest.mark.parametrize(
    ("parameters", "recorded"),
    [
        ({}, {}),
        (
            {"pose_topic": "pose", "image_topic": "image_raw/compressed"},
            {"poses": "pose", "compressed": True},
        ),
    ],
)
def test_the_node_waits_for_late_poses_and_publishes_the_tracks(bundle, tmp_path, parameters, recorded):
    messages = published(
        Bridge(bundle, parameters | {"size.quad": 0.5}), record(tmp_path / "bag", **recorded)
    )

    odometry = [each for each in messages if hasattr(each, "twist")]
    times = [stamp_of(each) for each in odometry]
    assert times == pytest.approx(START + np.arange(2, FRAMES) / FPS, abs=1e-5)
    assert np.abs([xyz(each.pose.pose.position) for each in odometry] - truth(times)).max() < 0.08


@pytest.mark.parametrize(("topic", "lack"), [("/camera_info", "calibration"), ("/tf", "pose of the frame")])
def test_the_node_says_what_it_waits_for(bundle, tmp_path, caplog, topic, lack):
    assert not published(Bridge(bundle, {}), record(tmp_path / "bag"), [topic])
    assert [lack in message for message in caplog.messages] == [True]


def test_the_parameter_file_has_the_defaults_and_a_wrong_name_is_refused(bundle):
    shipped = yaml.safe_load((bundle / "ros_parameters.yaml").read_text())["/**"]["ros__parameters"]
    defaults = PARAMETERS | vars(TrackerSettings())
    assert shipped == {name: value for name, value in defaults.items() if value is not None}
    with pytest.raises(InputError, match="no parameter sise"):
        Bridge(bundle, {"sise": 0.3})


def test_the_nodes_file_wires_its_messages_through_a_stand_in_for_rclpy(bundle, tmp_path, monkeypatch):
    rclpy, helpers = MagicMock(), MagicMock()
    node = rclpy.create_node()
    node.get_parameters_by_prefix.return_value = {"use_sim_time": SimpleNamespace(value=False)}
    helpers.get_message, helpers.set_message_fields = lambda name: dict, dict.update

    def spin_once(timeout_sec=None):
        """Three messages come while a frame is tracked."""
        if timeout_sec is None or next(waiting):
            rclpy.ok.return_value = next(messages, False) is None

    def played():
        takers = {call.args[1]: call.args[2] for call in node.create_subscription.call_args_list}
        yield from play(record(tmp_path / "bag"), takers)

    messages, waiting = played(), cycle([True, True, False])
    rclpy.SingleThreadedExecutor().spin_once = spin_once
    for name in ("rclpy", "rclpy.executors", "rclpy.qos"):
        monkeypatch.setitem(sys.modules, name, rclpy)
    for name in ("", ".set_message", ".utilities"):
        monkeypatch.setitem(sys.modules, f"rosidl_runtime_py{name}", helpers)
    monkeypatch.syspath_prepend(bundle)
    runpy.run_path(str(bundle / "ros_node.py"))["main"]()

    sent = [call.args[0] for call in node.create_publisher().publish.call_args_list]
    assert [each["child_frame_id"] for each in sent if "twist" in each] == ["quad_0"] * (FRAMES - 2)


def test_a_slow_node_takes_the_newest_image_whose_pose_has_come(bundle, tmp_path):
    bridge, times = Bridge(bundle, {}), []
    takers = {each.topic: each.take for each in bridge.subscriptions}
    for count, _ in enumerate(play(record(tmp_path / "bag"), takers), start=1):
        results = bridge.results() if count % 9 == 0 else []
        times += [own["header"]["stamp"]["nanosec"] / 1e9 for topic, own in results if topic == ODOMETRY]
    assert len(times) >= 2 and np.median(np.diff(times)) > 1.5 / FPS and times[-1] == (FRAMES - 1) / FPS


def test_odometry_carries_a_gimbals_chain_on_to_the_world(tmp_path, caplog):
    def write_bag(path, with_odometry):
        with new_bag(path, "mcap") as write:
            write("/image", "sensor_msgs/msg/Image", header=header_at(5, "optical"))
            write("/tf", TF, transforms=link(5, "base_link", "optical", MOUNT))
            pose = {"pose": {"position": {"x": 3.0}, "orientation": {"w": 1.0}}}
            for _ in range(with_odometry):
                write(
                    "/odom",
                    "nav_msgs/msg/Odometry",
                    header=header_at(5, "odom"),
                    child_frame_id="base_link",
                    pose=pose,
                )
        return path_in_tf(path, "/image", None)

    path, chain = write_bag(tmp_path / "a", True)
    assert chain[-1] == "odom" and path(5.0)[0, 3] == pytest.approx(3.1) and not caplog.text
    assert write_bag(tmp_path / "b", False)[1][-1] == "base_link" and "stand still" in caplog.text
