import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.runtime.geometry.camera import Camera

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
