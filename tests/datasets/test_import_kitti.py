import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.geometry.rigid import transform

# The colour camera is 0.5 m left of the reference one, and the IMU's axes are forward, left and up.
CALIBRATION = """P2: 50 0 32 25 0 50 24 0 0 0 1 0
R0_rect: 1 0 0 0 1 0 0 0 1
Tr_velo_to_cam: 0 -1 0 0 0 0 -1 0 1 0 0 0
Tr_imu_to_velo: 1 0 0 0 0 1 0 0 0 0 1 0
"""


def label(kind, z, left=10):
    """4 m long, 2 m wide and 1.5 m high, driving away on a road 1.75 m below the camera."""
    return f"{kind} 0 0 0 {left} 10 {left + 5} 20 1.5 2 4 1 1.75 {z} {-np.pi / 2}\n"


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            (root / name).write_text(content)
        else:
            cv2.imwrite(str(root / name), np.zeros((*content, 3), np.uint8))


def test_a_parked_car_stays_put_while_the_camera_drives_north(cli, tmp_path):
    others = [label("DontCare", -1000, 1), label("Van", 30, 2), label("Car", 1, 3), label("Cyclist", 9, 4)]
    files = {
        "calib/0003.txt": CALIBRATION,
        "oxts/0003.txt": "".join(
            f"{49 + np.degrees(k / 6378137):.12f} 8 100 0 0 {np.pi / 2}\n" for k in range(4)
        ),
        "label_02/0003.txt": "".join(f"{k} 7 {label('Car', 20 - k)}" for k in range(4))
        + "".join(f"2 -1 {row}" for row in others),
        **{f"image_02/0003/{k:06d}.png": (48, 64) for k in (0, 2)},
    }
    write(tmp_path / "kitti/training", files)
    cli(
        "import",
        format="kitti_tracking",
        source=tmp_path / "kitti",
        classes="Car",
        test="0003",
        out=tmp_path / "out",
    )
    (sequence,) = Dataset.open(tmp_path / "out").split("test")
    labels = sequence.labels
    assert (sequence.times.tolist(), labels.track.tolist()) == ([0, 0.2], [7, 7])
    np.testing.assert_allclose(labels.position, [[1.5, 1, 20], [1.5, 1, 18]])
    in_world = transform(sequence.world_from_camera, labels.position[:, None])[:, 0]
    np.testing.assert_allclose(in_world, [[1, 20, -1]] * 2, atol=1e-4)
    front_left_top = [32 + 50 * 0.5 / 22, 24 + 50 * 0.25 / 22]
    np.testing.assert_allclose(labels.corners[0, 7], front_left_top, atol=1e-3)
    # DontCare, the car beside the camera and the van are ignored; the cyclist is background.
    assert (len(sequence.ignore_in(0)), len(sequence.ignore_in(1))) == (0, 3)
    assert sequence.ignore_in(1)[:2, 0].tolist() == [1, 3]


def test_images_are_grouped_by_calibration_and_size(cli, tmp_path):
    for k, (size, focal) in enumerate(
        [((48, 64), "50"), ((48, 60), "50"), ((48, 64), "55"), ((48, 64), "50")]
    ):
        files = {
            f"image_2/{k:06d}.png": size,
            f"calib/{k:06d}.txt": CALIBRATION.replace("50", focal),
            f"label_2/{k:06d}.txt": label("Car", 20) if k else "",
        }
        write(tmp_path / "kitti", files)
    (tmp_path / "val.txt").write_text("000002\n000099\n")
    cli(
        "import",
        format="kitti_object",
        source=tmp_path / "kitti",
        val=tmp_path / "val.txt",
        out=tmp_path / "out",
    )
    dataset = Dataset.open(tmp_path / "out")
    assert [(len(s), len(s.labels), s.camera.width) for s in dataset.split("train")] == [
        (2, 1, 64),
        (1, 1, 60),
    ]
    assert [sequence.camera.fx for sequence in dataset.split("val")] == [55]


@pytest.mark.parametrize("row", ["Car 0 0 0 1 2 3 4", label("Car", "far")])
def test_a_broken_label_is_named(cli, tmp_path, row):
    write(tmp_path / "kitti", {"image_2/0.png": (48, 64), "calib/0.txt": CALIBRATION, "label_2/0.txt": row})
    done = cli("import", format="kitti_object", source=tmp_path / "kitti", out=tmp_path / "out")
    assert done.code and "0.txt, line 1" in done.err


def test_real_cars_fill_their_labelled_rectangles(cli, shared, tmp_path):
    source = shared / "data/kitti_tracking"
    cli("import", format="kitti_tracking", source=source, classes="Car", exclude="0002", out=tmp_path / "out")
    (sequence,) = Dataset.open(tmp_path / "out").split("train")
    rows = [line.split() for line in (source / "label_02/0001.txt").read_text().splitlines()]
    whole = {(int(row[0]), int(row[1])): np.array(row[6:10], float) for row in rows if row[3] == "0"}
    found = zip(
        sequence.label_frames, sequence.labels.track, bounding_boxes(sequence.labels.corners), strict=True
    )
    gaps = [abs(box - whole[frame, track]).max() for frame, track, box in found if (frame, track) in whole]
    assert len(gaps) > 100 and np.median(gaps) < 1.5
