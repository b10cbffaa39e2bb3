import cv2
import numpy as np
import pytest

from bbtrain.formats.bag_frames import open_bag_frames
from bbtrain.formats.calibrations import read_camera
from bbtrain.formats.pose_logs.reader import read_pose_log, read_trajectory
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from support.bags import RECORDED, new_bag

KINDS = ["ros1", "sqlite3", "mcap"]
XYZ, XYZW = {"x": 1.0, "y": 2.0, "z": 3.0}, {"x": 0.0, "y": 0.6, "z": 0.0, "w": 0.8}
POSE, TRANSFORM = {"position": XYZ, "orientation": XYZW}, {"translation": XYZ, "rotation": XYZW}
HEADER = {"stamp": {"sec": 7, "nanosec": 250_000_000}}


@pytest.mark.parametrize("kind", KINDS)
def test_every_message_that_holds_a_pose_is_a_body(tmp_path, kind):
    moved = {"header": HEADER, "child_frame_id": "quad", "transform": TRANSFORM}
    with new_bag(tmp_path / "flight", kind) as write:
        write("/stamped", "geometry_msgs/msg/PoseStamped", header=HEADER, pose=POSE)
        write(
            "/covariance", "geometry_msgs/msg/PoseWithCovarianceStamped", header=HEADER, pose={"pose": POSE}
        )
        write("/odom", "nav_msgs/msg/Odometry", header=HEADER, pose={"pose": POSE})
        write("/transform", "geometry_msgs/msg/TransformStamped", **moved)
        write("/tf", "tf2_msgs/msg/TFMessage", transforms=[moved, moved | {"child_frame_id": "rig"}])
        write("/array", "geometry_msgs/msg/PoseArray", header=HEADER, poses=[POSE])
        write("/lab", "lab_msgs/msg/Bodies", header=HEADER, bodies=[{"name": "wand", "pose": POSE}])
        write("/plain", "geometry_msgs/msg/Pose", **POSE)
        write("/unstamped", "geometry_msgs/msg/PoseStamped", pose=POSE)
        write("/tf_static", "tf2_msgs/msg/TFMessage", transforms=[moved])
        write("/lost", "geometry_msgs/msg/PoseStamped", header=HEADER)
        write("/imu", "sensor_msgs/msg/Imu", header=HEADER, orientation=XYZW)
    bodies = read_pose_log(tmp_path / "flight")
    stamped = [
        "/stamped",
        "/covariance",
        "/odom",
        "/transform",
        "/tf:quad",
        "/tf:rig",
        "/array:0",
        "/lab:wand",
    ]
    times = dict.fromkeys(stamped, 7.25) | dict.fromkeys(["/plain", "/unstamped"], RECORDED)
    assert {name: body.times.item() for name, body in bodies.items()} == times
    for body in bodies.values():
        np.testing.assert_allclose(np.hstack([body.positions, body.quaternions]), [[1, 2, 3, 0, 0.6, 0, 0.8]])


BGR = np.full((8, 8, 3), [200, 100, 30], dtype=np.uint8)
RAW = {
    "bgr8": BGR,
    "rgb8": BGR[..., ::-1],
    "rgba8": cv2.cvtColor(BGR, cv2.COLOR_BGR2RGBA),
    "bgr16": BGR.astype("<u2") * 256,
    "bayer_rggb8": np.tile(np.uint8([[30, 100], [100, 200]]), (4, 4)),
    "bayer_gbrg8": np.tile(np.uint8([[100, 200], [30, 100]]), (4, 4)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_frames_and_their_calibration(tmp_path, kind):
    with new_bag(tmp_path / "flight", kind) as write:
        for encoding, pixels in RAW.items():
            rows = np.pad(pixels.copy().view(np.uint8).reshape(8, -1), [(0, 0), (0, 4)])
            layout = {"width": 8, "height": 8, "step": rows.shape[1], "encoding": encoding}
            write(f"/{encoding}", "sensor_msgs/msg/Image", header=HEADER, data=rows.ravel(), **layout)
        for topic, data in (("/png", cv2.imencode(".png", BGR)[1].ravel()), ("/broken", [1, 2, 3])):
            write(topic, "sensor_msgs/msg/CompressedImage", header=HEADER, format="png", data=data)
        lens = {"k": [9, 0, 4, 0, 9, 4, 0, 0, 1], "d": [0.1, 0, 0, 0], "distortion_model": "equidistant"}
        write("/info", "sensor_msgs/msg/CameraInfo", width=8, height=8, **lens)
    for topic in [*RAW, "png"]:
        (frame,) = open_bag_frames(tmp_path / "flight", topic)
        assert frame.time == 7.25
        np.testing.assert_array_equal(frame.image, BGR, err_msg=topic)
    assert [frame.image for frame in open_bag_frames(tmp_path / "flight", "/broken")] == [None]
    with pytest.raises(InputError, match="choose among /bgr8"):
        open_bag_frames(tmp_path / "flight", "/camera")
    camera = read_camera(tmp_path / "flight")
    assert (camera.size, camera.fx, camera.model, camera.distortion) == (
        (8, 8),
        9,
        "equidistant",
        (0.1, 0, 0, 0),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_bag_without_its_index_file_is_read_and_a_cut_one_is_refused(tmp_path, kind):
    with new_bag(tmp_path / "flight", kind) as write:
        write("/pose", "geometry_msgs/msg/Pose", **POSE)
    file = tmp_path / "flight"
    if kind != "ros1":
        (file / "metadata.yaml").unlink()
        (file,) = file.iterdir()
    assert list(read_pose_log(tmp_path / "flight")) == list(read_pose_log(file)) == ["/pose"]
    file.write_bytes(file.read_bytes()[:300])
    with pytest.raises(InputError, match="cannot be read as a bag"):
        read_pose_log(file)


@pytest.mark.parametrize("compression", ["FILE", "MESSAGE"])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_compressed_bag_needs_no_metadata(tmp_path, kind, compression):
    with new_bag(tmp_path / "flight", kind, compression) as write:
        write("/pose", "geometry_msgs/msg/Pose", **POSE)
    (tmp_path / "flight/metadata.yaml").unlink()
    for path in (tmp_path / "flight", *(tmp_path / "flight").iterdir()):
        assert read_trajectory(path).positions.tolist() == [[1, 2, 3]]


def test_each_parent_and_each_run_of_the_clock_is_a_body(tmp_path, caplog):
    with new_bag(tmp_path / "flight", "ros1") as write:
        for i in range(20):
            links = [
                {"header": {"stamp": {"sec": 500 + i}, "frame_id": parent}, "child_frame_id": "quad"}
                for parent in ("/map" if i % 2 else "map", "odom")
            ]
            write(
                "/tf",
                "tf2_msgs/msg/TFMessage",
                i,
                transforms=[link | {"transform": TRANSFORM} for link in links],
            )
            for topic, second in (("/twice", 1 + i % 12), ("/patchy", (500 + i) * (i % 10 > 0))):
                write(topic, "geometry_msgs/msg/PoseStamped", i, header={"stamp": {"sec": second}}, pose=POSE)
    bodies = read_pose_log(tmp_path / "flight")
    assert {name: (len(body), body.times[0]) for name, body in bodies.items()} == {
        "/tf:quad@map": (20, 500),
        "/tf:quad@odom": (20, 500),
        "/twice:run1": (12, 1),
        "/twice:run2": (8, 1),
        "/patchy": (18, 501),
    }
    assert "the time of /twice goes back" in caplog.text
    with pytest.raises(InputError, match="several parent frames"):
        read_trajectory(tmp_path / "flight", "/tf:quad")


def test_twelve_bit_frames_and_one_without_a_stamp(tmp_path):
    with new_bag(tmp_path / "flight", "ros1") as write:
        for i, (order, second) in enumerate([("<", 500), (">", 0), ("<", 502)]):
            layout = {"width": 2, "height": 1, "step": 4, "encoding": "mono16", "is_bigendian": order == ">"}
            data = np.array([160, 4095], f"{order}u2").view(np.uint8)
            write(
                "/image", "sensor_msgs/msg/Image", i, header={"stamp": {"sec": second}}, data=data, **layout
            )
    frames = [(frame.time, frame.image[0, :, 0].tolist()) for frame in open_bag_frames(tmp_path / "flight")]
    assert frames == [(time, [10, 255]) for time in (500, 501, 502)]


def test_an_image_topic_chooses_its_camera_and_says_whether_it_is_rectified(tmp_path, caplog):
    with new_bag(tmp_path / "flight", "mcap") as write:
        for side, focal in (("left", 90), ("right", 95)):
            lens = {
                "k": [focal, 0, 40, 0, focal, 30, 0, 0, 1],
                "d": [-0.2, 0, 0, 0, 0],
                "distortion_model": "plumb_bob",
            }
            projection = [80, 0, 41, -8, 0, 80, 31, 0, 0, 0, 1, 0]
            write(
                f"/{side}/camera_info",
                "sensor_msgs/msg/CameraInfo",
                width=80,
                height=60,
                p=projection,
                **lens,
            )
    raw = Camera(80, 60, 95, 95, 40, 30, "radtan", (-0.2, 0, 0, 0, 0))
    assert read_camera(tmp_path / "flight", topic="/right/image_raw") == raw
    assert read_camera(tmp_path / "flight", topic="/right/image_rect_color") == Camera(80, 60, 80, 80, 41, 31)
    assert read_camera(tmp_path / "flight", rectified=False, topic="/right/image_rect") == raw
    assert not caplog.text
