import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset

ROW = "1 0.5 0.25 0.5 0.25"
BOX = [15.5, 5.5, 47.5, 17.5]


def write(root, labels=ROW, image="images/train/a.png", label=None, names="names: [bird, quad]"):
    label = root / (label or image.replace("images", "labels").replace(".png", ".txt"))
    for path in (root / image, label):
        path.parent.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(root / image), np.zeros((48, 64, 3), np.uint8))
    if labels is not None:
        label.write_bytes(labels.encode())
    (root / "data.yaml").write_text(names)


@pytest.fixture
def run(cli, tmp_path):
    return lambda **keys: cli("import", format="yolo", source=tmp_path, out=tmp_path / "out", **keys)


@pytest.mark.parametrize(
    "rows",
    [
        ROW,
        ROW + " 0.87",
        "1 0.25 0.125 0.75 0.2 0.5 0.375",
        "1 0.25 0.125 0.75 0.2 0.5 0.375 0.87",
        "\ufeff# boxes\r\n\r\n1.0\t0,5  0,25 5e-1 .25 \r\n\r\n",
    ],
    ids=["box", "confidence", "polygon", "polygon and confidence", "as typed"],
)
def test_a_row_becomes_a_box_and_no_cuboid(run, tmp_path, rows):
    write(tmp_path, rows)
    assert "Boxes: 1 quad" in run().out
    (sequence,) = Dataset.open(tmp_path / "out").split("train")
    assert (sequence.boxes.box.tolist(), len(sequence.labels)) == ([BOX], 0)


def test_rows_of_any_length_share_a_file_and_keypoints_are_no_polygon(run, tmp_path):
    write(tmp_path, f"{ROW} 0.1 0.1 0.9 0.9\n{ROW}")
    run()
    assert Dataset.open(tmp_path / "out").sequence("train").boxes.box[:, 2] == pytest.approx([57.1, 47.5])
    write(tmp_path, f"{ROW} 0.1 0.1 0.9 0.9", names="{names: [bird, quad], kpt_shape: [2, 2]}")
    run()
    assert Dataset.open(tmp_path / "out").sequence("train").boxes.box.tolist() == [BOX]


@pytest.mark.parametrize(
    ("image", "label"),
    [
        ("valid/images/a.png", None),
        ("Images/Val/a.PNG", "Labels/Val/a.TXT"),
        ("obj_valid_data/a.png", None),
    ],
    ids=["roboflow", "capitals", "cvat"],
)
def test_folders_give_the_split_and_an_earlier_import_is_not_read(run, tmp_path, image, label):
    write(tmp_path, ROW, image, label)
    assert run().code == run().code == 0
    dataset = Dataset.open(tmp_path / "out")
    assert list(dataset.splits) == ["val"] and dataset.split("val")[0].boxes.box.tolist() == [BOX]


def test_other_classes_and_empty_files_are_background(run, tmp_path):
    write(tmp_path, f"{ROW}\n0 0.5 0.5 0.1 0.1")
    write(tmp_path, "", "images/train/b.png")
    run(classes={"quad": "drone"})
    (sequence,) = Dataset.open(tmp_path / "out").split("train")
    assert (len(sequence), sequence.boxes.classes.tolist(), len(sequence.ignore_boxes)) == (2, ["drone"], 0)


def test_negatives_need_a_label_file(run, tmp_path):
    write(tmp_path, None)
    assert "no usable label" in run().err
    write(tmp_path, "\n")
    assert run(symmetry={"quad": 4}).code == 0
    assert Dataset.open(tmp_path / "out").classes["quad"].symmetry == 4


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1 32 12 32 12", "line 2: coordinates must be shares"),
        ("1,0.5,0.5,0.1,0.1", "line 2: the row is too short"),
        ("quad 0.5 0.5 0.1 0.1", "'quad' is not a number"),
        ("1 0.5 nan 0.1 0.1", "'nan' is not a number"),
        ("0.5 0.5 0.1 0.1 1", "start the row with a whole number"),
        ("1 0.5 0.5 -0.1 0.1", "negative"),
        ("7 0.5 0.5 0.1 0.1", "class 7"),
        (ROW + " 0.3 0.3 2" * 8, "format=yolo_pose"),
        (" " * (4 << 20), "limit of 4 MB"),
    ],
    ids=lambda value: value[:24],
)
def test_a_wrong_row_is_refused_with_its_cause(run, tmp_path, row, message):
    write(tmp_path, f"{ROW}\n{row}\n")
    done = run()
    assert done.code and "a.txt" in done.err and message in done.err.splitlines()[-1]
    assert not (tmp_path / "out").exists()
