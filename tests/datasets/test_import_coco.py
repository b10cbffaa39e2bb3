import json

import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.coco import CORNER_NAMES

POINTS = np.random.default_rng(0).uniform(1, 47, (8, 2)).round(2)
BOX = [9.5, 19.5, 29.5, 29.5]


def keypoints(flags=(2,) * 8, order=range(8)):
    return {"keypoints": np.column_stack([POINTS[list(order)], flags]).ravel().tolist()}


def write(root, annotations=({},), file="a.json", folder=".", names=("a.png",), category=(), **changes):
    for name in names if folder else ():
        (root / folder / name).parent.mkdir(parents=True, exist_ok=True)
        cv2.imwrite(str(root / folder / name), np.zeros((48, 64, 3), np.uint8))
    usual = {"image_id": 0, "category_id": 3, "bbox": [10, 20, 20, 10]}
    data = {
        "images": [{"id": i, "file_name": name, "width": 64, "height": 48} for i, name in enumerate(names)],
        "categories": [{"id": 0, "name": "unused"}, {"id": 3, "name": "quad", **dict(category)}],
        "annotations": [usual | annotation for annotation in annotations],
    }
    (root / file).parent.mkdir(parents=True, exist_ok=True)
    (root / file).write_text(json.dumps(data | changes), encoding="utf-8-sig")


@pytest.fixture
def root(tmp_path):
    return tmp_path / "export"


@pytest.fixture
def run(cli, root):
    return lambda **keys: cli("import", **{"format": "coco", "source": root, "out": root / "out"} | keys)


def only(root, split="train"):
    (sequence,) = Dataset.open(root / "out").split(split)
    return sequence


def test_annotations_become_cuboids_boxes_and_ignore_regions(run, root):
    four, three = keypoints([2, 1, 2, 2, 0, 0, 0, 0]), keypoints([2, 2, 2, 0, 0, 0, 0, 0])
    write(root, [four, three, {}, {"keypoints": [1] * 51}, {"iscrowd": 1}], names=["a10.png", "a9.png"])
    assert run().code == 0
    sequence = only(root)
    assert sequence.images.tolist() == ["a9.png", "a10.png"]
    expected = np.where(np.arange(8)[:, None] < 4, POINTS - 0.5, np.nan)
    np.testing.assert_allclose(sequence.labels_in(1).corners, [expected])
    assert (sequence.boxes_in(1).box.tolist(), sequence.ignore_in(1).tolist()) == ([BOX] * 3, [BOX])
    assert len(sequence.labels_in(0)) == len(sequence.boxes_in(0)) == 0
    assert list(Dataset.open(root / "out").classes) == ["quad"]


@pytest.mark.parametrize("named", [True, False])
def test_keypoints_are_ordered_by_name_or_by_corner_order(run, root, named):
    order = [1, 2, 3, 0, 4, 5, 7, 6]
    names = [CORNER_NAMES[corner] if named else str(corner) for corner in order]
    write(root, [keypoints(order=order)], category={"keypoints": names})
    run(**{} if named else {"corner_order": order})
    np.testing.assert_allclose(only(root).labels.corners, [POINTS - 0.5])


def test_an_entry_as_a_script_writes_it(run, root):
    loose = {"bbox": [], "image_id": "0", "category_id": 3.0, "iscrowd": "0"}
    write(root, [keypoints() | loose], category={"name": " big\u00a0quad\n"})
    assert "Labels: 1 big quad" in run().out


def test_a_turned_rectangle_gives_its_bounds(run, root):
    write(root, [{"attributes": {"rotation": 90}}])
    run()
    assert only(root).boxes.box.tolist() == [[14.5, 14.5, 24.5, 34.5]]


@pytest.mark.parametrize("whole", [True, False], ids=["folder", "file"])
@pytest.mark.parametrize(
    ("file", "folder", "split"),
    [
        ("annotations/instances_val2017.json", "val2017", "val"),
        ("annotations/person_keypoints_Test.json", "images/Test", "test"),
        ("annotations/instances_default.json", "images", "train"),
        ("valid/_annotations.coco.json", "valid", "val"),
        ("valley/RESULT.JSON", "valley/images", "train"),
    ],
    ids=["coco", "cvat", "older cvat", "roboflow", "other"],
)
def test_layouts_give_the_images_and_the_split(run, root, file, folder, split, whole):
    write(root, file=file, folder=folder)
    run(source=root if whole else root / file)
    assert only(root, split).boxes.box.tolist() == [BOX]


def test_the_files_of_other_tasks_are_passed_over(run, root):
    write(root, file="annotations/instances_val2017.json", folder="val2017")
    for task in ("captions", "person_keypoints"):
        write(root, (), f"annotations/{task}_val2017.json", None, category={"keypoints": ["left_shoulder"]})
    (root / "notes.json").write_text("[]")
    assert run().code == 0 and len(only(root, "val").boxes) == 1
    write(root, file="annotations/person_keypoints_val2017.json", folder=None)
    assert "give source= one file" in run().err


def test_images_may_be_elsewhere_and_none_need_show_an_object(run, root, tmp_path):
    write(root, [], folder=tmp_path / "frames")
    assert "give images=" in run().err
    assert "all count as showing no object" in run(images=tmp_path / "frames", classes=["quad"]).err
    assert (len(only(root)), list(Dataset.open(root / "out").classes)) == (1, ["quad"])


@pytest.mark.parametrize("name", ["../a.png", "{outside}/a.png", "C:\\Users\\me\\a.png"])
def test_a_name_cannot_lead_out_of_the_export(run, root, tmp_path, name):
    write(root, folder="..", images=[{"id": 0, "file_name": name.format(outside=tmp_path)}])
    assert "which is not in" in run().err
    (tmp_path / "a.png").rename(root / "a.png")
    assert run().code == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"annotations": [{"image_id": 9}]}, "entry 1 of annotations: no image has the id 9"),
        ({"annotations": [{"category_id": 9}]}, "no category has the id 9"),
        ({"annotations": [{"bbox": [1, 2, 3]}]}, "bbox must be 4 numbers"),
        ({"annotations": [{"bbox": [1, 2, float("nan"), 4]}]}, "bbox must be 4 numbers"),
        ({"annotations": [{"bbox": [1, 2, -3, 4]}]}, "negative size"),
        ({"annotations": [{"keypoints": ["x"] * 24}]}, "keypoints must be 24 numbers"),
        ({"category": {"name": ""}}, "entry 2 of categories: the name"),
        ({"category": {"id": 0}}, "used twice"),
        ({"categories": None}, "no list of categories"),
        ({"images": ["a.png"]}, "no JSON object"),
        ({"images": [{"id": 0}]}, "has no 'file_name'"),
        ({"images": [{"id": 0, "file_name": "a.png", "width": 32, "height": 24}]}, "says 32x24"),
    ],
)
def test_a_wrong_entry_is_refused_with_its_cause(run, root, changes, message):
    write(root, **changes)
    done = run()
    assert done.code and "a.json" in done.err and message in done.err.splitlines()[-1]
    assert not (root / "out").exists()


def test_deep_nesting_is_refused(run, root):
    write(root)
    (root / "a.json").write_text('{"images":' + "[" * 1_000_000)
    assert "nested too deeply" in run().err
