import hashlib
import json

import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.writer import DatasetWriter
from bbtrain.formats.own_tables import Boxes
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.geometry.rigid import pose_from
from bbtrain.runtime.io.cuboid_table import Cuboids

POSE = pose_from([1, 2, 3], [0, 0.6, 0, 0.8])


@pytest.fixture
def folder(tmp_path):
    """Frame k has k labels, k boxes and k ignore regions, and its name sorts against its order."""
    writer = DatasetWriter(tmp_path / "data")
    writer.add_class(ObjectClass("quad", 2, "multicopter"))
    with writer.sequence("0010", Camera(16, 12, 20, 20, 8, 6)) as sequence:
        for k in range(3):
            labels = Cuboids.of(np.full((k, 8, 2), k), classes="quad", track=np.arange(k), sides=[3, 2, 1])
            image = np.full((12, 16, 3), k, np.uint8)
            pose, regions = POSE if k else None, [[0, 0, k, k]] * k
            boxes = Boxes.of([[0, 0, 5, k]] * k, classes="quad", track=7 if k == 1 else -1)
            sequence.add_frame(f"{9 - k}.png", image, k / 10, pose, labels, regions, boxes)
    writer.finish()
    return tmp_path / "data"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("reverse_labels", [False, True])
def test_each_frame_gets_back_what_it_was_given(folder, reverse_labels):
    for table in ("labels.csv", "boxes.csv") if reverse_labels else ():
        header, *rows = (folder / "0010" / table).read_text().splitlines()
        (folder / "0010" / table).write_text("\n".join([header, *reversed(rows)]))
    dataset = Dataset.open(folder)
    assert dataset.classes == {"quad": ObjectClass("quad", 2, "multicopter")}
    (sequence,) = dataset.split("train")
    np.testing.assert_allclose(sequence.world_from_camera, [np.full((4, 4), np.nan), POSE, POSE], atol=1e-8)
    for k in range(3):
        assert sequence.labels_in(k).corners[:, 0, 0].tolist() == [k] * k
        assert sequence.labels_in(k).t.tolist() == [k / 10] * k
        assert sequence.ignore_in(k).tolist() == [[0, 0, k, k]] * k
        assert sequence.boxes_in(k).box.tolist() == [[0, 0, 5, k]] * k
        assert (sequence.read_image(k) == k).all()
    assert sequence.boxes.track.tolist() == [7, -1, -1]


def test_without_boxes_the_fingerprint_is_that_of_earlier_releases(folder):
    with_boxes = Dataset.open(folder).fingerprint()
    (folder / "0010/boxes.csv").unlink()
    digest = hashlib.sha256((folder / "dataset.yaml").read_bytes())
    for name in ("camera.yaml", "frames.csv", "labels.csv", "ignore.csv"):
        digest.update(hashlib.sha256((folder / "0010" / name).read_bytes()).digest())
    assert Dataset.open(folder).fingerprint() == digest.hexdigest()[:16] != with_boxes
    assert len(Dataset.open(folder).sequence("0010").boxes_in(2)) == 0


def test_the_fingerprint_follows_the_labels(folder):
    before = Dataset.open(folder).fingerprint()
    assert Dataset.open(folder.rename(folder.with_name("moved"))).fingerprint() == before
    edit(folder.with_name("moved") / "0010/labels.csv", "2.0000", "2.0001")
    assert Dataset.open(folder.with_name("moved")).fingerprint() != before


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("dataset.yaml", "version: 1", "version: 2", "upgrade bbtrain"),
        ("dataset.yaml", "symmetry: 2", "symmetry: 3", r"dataset\.yaml.*give 1, 2 or 4"),
        ("dataset.yaml", "symmetry", "symetry", "not symetry"),
        ("dataset.yaml", "'0010'", "../data/0010", "no sequence folder"),
        ("dataset.yaml", "splits:", "splits:\n  test: [0010]", "both tested on and trained on"),
        ("0010/labels.csv", "quad", "Quad", "'Quad' is not in dataset.yaml"),
        ("0010/labels.csv", "7.png", "z.png", "'z.png' is not in frames.csv"),
        ("0010/boxes.csv", "quad", "bird", "'bird' is not in dataset.yaml"),
        ("0010/boxes.csv", "7.png", "z.png", "'z.png' is not in frames.csv"),
        ("0010/boxes.csv", "5.0000", "-5", "line 2: a box needs left < right"),
        ("0010/boxes.csv", "2.0000", "", "line 3: a side of the box is missing"),
        ("0010/frames.csv", "9.png", "8.png", "line 3: this image is listed twice"),
        ("0010/frames.csv", "9.png", "../images/9.png", "name of a file in images/"),
        ("0010/frames.csv", "9.png", "gone.png", r"gone\.png cannot be read"),
        ("0010/frames.csv", "0.8000", "8.0000", "line 3: .* no unit quaternion"),
        ("0010/camera.yaml", "image_width: 16", "image_width: 32", "is 16x12 but camera.yaml is for 32x12"),
    ],
)
def test_a_damaged_dataset_names_its_fault(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(InputError, match=message):
        (sequence,) = Dataset.open(folder).split("train")
        sequence.labels_in(0)
        sequence.boxes_in(0)
        sequence.read_image(0)


def test_inspect_counts_what_a_dataset_holds(cli, folder):
    summary = json.loads(cli("inspect", path=folder).out)
    assert (summary["kind"], summary["frames"], summary["labels"]) == ("dataset", 3, 3)
    assert summary["classes"]["quad"]["median_sides_m"] == [3, 2, 1]
    assert summary["sequences"]["0010"]["frames_with_camera_pose"] == 2
    assert (
        summary["boxes"] == summary["classes"]["quad"]["boxes"] == summary["sequences"]["0010"]["boxes"] == 3
    )
    assert summary["sequences"]["0010"]["tracks"] == 3
