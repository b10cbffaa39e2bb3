import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (8, 2))
PIXELS = POINTS * [64, 48] - 0.5


def row(visibility=(2,) * 8, number=1, flags=True):
    points = np.column_stack([POINTS * (np.array(visibility)[:, None] > 0), visibility])
    return f"{number} 0.5 0.5 0.5 0.5 " + " ".join(map(str, points[:, : 2 + flags].ravel())) + "\n"


def write(root, labels, image="images/train/a.png"):
    label = root / image.replace("images", "labels").replace(".png", ".txt")
    for path in (root / image, label):
        path.parent.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(root / image), np.zeros((48, 64, 3), np.uint8))
    if labels is not None:
        label.write_text(labels)


@pytest.mark.parametrize("flags", [True, False])
def test_unclicked_corners_are_unknown_and_too_few_make_an_ignore_region(cli, tmp_path, flags):
    write(
        tmp_path / "clicks", row([2, 1, 0, 2, 2, 2, 2, 2], flags=flags) + row([2, 2] + [0] * 6, flags=flags)
    )
    write(tmp_path / "clicks", None, "images/train/b.png")
    done = cli("import", format="yolo_pose", source=tmp_path / "clicks", out=tmp_path / "out")
    assert "Without camera=" in done.err and "1 of 2 images have no label file" in done.err
    (sequence,) = Dataset.open(tmp_path / "out").split("train")
    expected = np.where(np.arange(8)[:, None] == 2, np.nan, PIXELS)
    np.testing.assert_allclose(sequence.labels.corners, [expected], atol=1e-3)
    assert np.isnan(sequence.labels.sides).all() and np.isnan(sequence.labels.position).all()
    assert (len(sequence), sequence.ignore_in(0).tolist()) == (2, [[15.5, 11.5, 47.5, 35.5]])


@pytest.mark.parametrize(
    ("settings", "train", "val"),
    [
        (
            "path: /elsewhere\ntrain: images/train\nval: images/val\nnames: {0: a, 1: quad}",
            "images/train",
            "images/val",
        ),
        ("train: ../train/images\nval: ../valid/images\nnames: [a, quad]", "train/images", "valid/images"),
        ("train: train.txt\nval: images/y\nnames: [a, quad]", "images/x", "images/y"),
    ],
    ids=["ultralytics", "roboflow", "list"],
)
def test_layouts_with_a_camera_and_the_users_own_corner_order(cli, tmp_path, settings, train, val):
    root, order = tmp_path / "clicks", [1, 2, 3, 0, 4, 5, 6, 7]
    for folder in (train, val):
        write(root, row(), f"{folder}/a.png")
    (root / "data.yaml").write_text(settings)
    (root / "train.txt").write_text("data/images/x/a.png\n")
    write_camera_info(tmp_path / "camera.yaml", Camera(128, 96, 100, 100, 63.5, 47.5))
    keys = {"camera": tmp_path / "camera.yaml", "corner_order": order, "symmetry": 4}
    cli("import", format="yolo_pose", source=root, out=tmp_path / "out", **keys)
    dataset = Dataset.open(tmp_path / "out")
    assert dataset.classes["quad"].symmetry == 4
    for (sequence,) in map(dataset.split, ("train", "val")):
        np.testing.assert_allclose(sequence.labels.corners[0, order], PIXELS, atol=1e-3)
        assert (sequence.camera.fx, sequence.camera.cx) == (50, 31.5)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("0 0.5 0.5 0.1 0.1\n", "eight corners as keypoints, or give format=yolo"),
        (row().replace("0.5 0.5", "32 24"), "not pixels"),
        (row() + row(flags=False), "line 2"),
        (row(number=5), "class 5"),
    ],
    ids=["boxes", "pixels", "uneven", "unnamed class"],
)
def test_other_labels_are_refused_with_their_cause(cli, tmp_path, labels, message):
    write(tmp_path / "clicks", labels)
    (tmp_path / "clicks/classes.txt").write_text("a\nquad\n")
    done = cli("import", format="yolo_pose", source=tmp_path / "clicks", out=tmp_path / "out")
    assert done.code and message in done.err.splitlines()[-1]


LENS = Camera(64, 48, 60, 60, 31.5, 23.5)
VIEWS = np.array(
    [
        LENS.project(turn.apply(UNIT_CORNERS * [0.4, 0.3, 0.15]) + np.array([0.1, 0, 0.9]))
        for turn in Rotation.random(6, 1)
    ]
)
LAYOUTS = {  # From the box's centre and size, and the keypoints, all as shares of the image.
    "": lambda centre, size, points: [centre, 0.6 * size, points],  # The box hugs the object.
    "pixels": lambda centre, size, points: [centre, size, points * LENS.size],
    "percent": lambda centre, size, points: [centre, size, 100 * points],
    "shares of their box": lambda centre, size, points: [centre, size, (points - centre) / size + 0.5],
    "SingleShotPose": lambda centre, size, points: [points.mean(0), points, size],
}


def import_views(cli, folder, layout, **keys):
    rows = []
    for points in (VIEWS + 0.5) / LENS.size:
        parts = layout((points.min(0) + points.max(0)) / 2, np.ptp(points, axis=0), points)
        rows.append(" ".join(map(str, np.concatenate([[0], *map(np.ravel, parts)]))))
    write(folder / "clicks", "\n".join(rows))
    write_camera_info(folder / "camera.yaml", LENS)
    keys |= {"source": folder / "clicks", "camera": folder / "camera.yaml", "out": folder / "out"}
    return cli("import", **{"format": "yolo_pose"} | keys).err


@pytest.mark.parametrize("name", LAYOUTS)
def test_keypoints_are_read_in_the_way_that_fits_their_boxes(cli, tmp_path, name):
    said = import_views(cli, tmp_path, LAYOUTS[name])
    np.testing.assert_allclose(
        Dataset.open(tmp_path / "out").split("train")[0].labels.corners, VIEWS, atol=1e-3
    )
    assert name in said and said.count("warning") == bool(name)


def test_single_shot_pose_rows_do_not_pass_for_polygons(cli, tmp_path):
    assert "give format=yolo_pose" in import_views(cli, tmp_path, LAYOUTS["SingleShotPose"], format="yolo")


def test_corners_in_another_order_are_doubted_until_it_is_given(cli, tmp_path):
    order = [0, 4, 6, 2, 1, 5, 7, 3]  # Round the bottom, then round the top.

    def layout(centre, size, points):
        return [centre, size, points[order]]

    assert "no view of a cuboid: give corner_order=" in import_views(cli, tmp_path, layout)
    assert not import_views(cli, tmp_path, layout, corner_order=order)


def test_corners_far_from_their_boxes_are_doubted(cli, tmp_path):
    said = import_views(cli, tmp_path, lambda centre, size, points: [centre, size, points / 4])
    assert "not where their bounding box is" in said


def test_labels_that_are_cut_short_do_not_become_negatives_in_silence(cli, tmp_path):
    for name in "abcd":
        write(tmp_path / "clicks", row(), f"images/train/{name}.png")
    cli("import", format="yolo_pose", source=tmp_path / "clicks", out=tmp_path / "out")
    table = tmp_path / "out/train/labels.csv"
    header, *rows = table.read_text().splitlines(keepends=True)
    table.write_text(header + "".join(rows[2:]))
    assert not cli("inspect", path=tmp_path / "out").err
    table.write_text(header + "".join(rows[:2]))
    said = cli("inspect", path=tmp_path / "out").err
    assert "labels.csv has 2 of its 4 rows" in said and "the last 2 frames" in said
