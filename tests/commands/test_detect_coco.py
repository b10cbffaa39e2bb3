"""Predict, export for CVAT, and import again."""

import json
import shlex
from functools import partial
from xml.etree import ElementTree

import cv2
import numpy as np
import pytest

from bbtrain.commands import detect
from bbtrain.datasets.dataset import Dataset
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.coco_export import ANNOTATIONS, LABELS, CocoExport
from bbtrain.formats.own_tables import read_cuboids
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.io.frames import Frame
from support.markers import FISHEYE, FPS, dot_detector, photograph, write_footage
from support.true_world import CLASSES


@pytest.fixture
def keys(monkeypatch, tmp_path):
    engine = torch_engine(dot_detector(classes=CLASSES[:1]), partial(build_estimator, "fixed_size"))
    monkeypatch.setattr(detect, "engine_from", lambda *_: engine)
    footage = write_footage(tmp_path, 5)
    return {
        "model": tmp_path,
        "source": footage["source"],
        "camera": footage["camera"],
        "out": tmp_path / "out",
    }


@pytest.mark.parametrize("video", [False, True])
def test_the_printed_import_reads_the_same_corners_back(cli, keys, tmp_path, video):
    if video:
        keys["source"] = tmp_path / "flight.avi"
        writer = cv2.VideoWriter(str(keys["source"]), cv2.VideoWriter.fourcc(*"FFV1"), FPS, FISHEYE.size)
        for k in range(5):
            writer.write(photograph(k / FPS))
        writer.release()
    assert cli("detect", **keys).code == 0
    table = (tmp_path / "out/detections.csv").read_text()
    assert not (tmp_path / "out/images").exists()

    printed = cli("detect", **keys, format="coco", every=2).out.partition("then: ")[2]
    assert (tmp_path / "out/detections.csv").read_text() == table
    (tmp_path / "out" / ANNOTATIONS).rename(tmp_path / "fixed.json")
    assert cli(*shlex.split(printed.replace("CORRECTED", str(tmp_path / "fixed")))[1:]).code == 0

    dataset, found = (
        Dataset.open(tmp_path / "out_corrected"),
        read_cuboids(tmp_path / "out/detections.csv")[::2],
    )
    (sequence,) = dataset.split("train")
    assert len(found) == 3 and sequence.labels.image.tolist() == found.image.tolist()
    np.testing.assert_allclose(sequence.labels.corners, found.corners, atol=2e-4)
    assert list(dataset.classes.values()) == [CLASSES[0]] and sequence.camera.fx == FISHEYE.fx
    errors = [cv2.norm(sequence.read_image(1), photograph(k / FPS)) for k in range(5)]
    assert np.argmin(errors) == 2


@pytest.mark.parametrize("change", [{"every": 2}, {"every": 0, "format": "coco"}])
def test_every_is_for_the_export(cli, keys, change):
    assert "give 1 or more, with format=coco" in cli("detect", **keys, **change).err


@pytest.fixture
def export(tmp_path):
    """A cuboid that hangs over the left edge, then a broken frame and an empty one."""
    image, export = np.zeros((48, 64, 3), np.uint8), CocoExport(tmp_path / "export", ["bird", "quad"])
    list(export.saving(Frame(k, f"{k}.jpg", None, None if k == 1 else image) for k in range(3)))
    corners = UNIT_CORNERS @ [[20, 0], [2, 0], [0, 10]] + [0, 20]
    export.add(Cuboids.of(corners, image="0.jpg", classes="quad", score=0.5))
    export.finish()
    return tmp_path / "export", corners


def test_corners_outside_the_image_and_empty_frames_survive(cli, export, tmp_path):
    folder, corners = export
    (annotation,) = json.loads((folder / ANNOTATIONS).read_text())["annotations"]
    assert annotation["keypoints"][:2] == [-10.5, 15.5] and annotation["keypoints"][2::3] == [1] * 4 + [2] * 4
    assert annotation["bbox"] == [0, 15.5, 11.5, 10]
    assert cli("import", format="coco", source=folder, symmetry={"bird": 1}, out=tmp_path / "data").code == 0
    (sequence,) = Dataset.open(tmp_path / "data").split("train")
    assert (sequence.images.tolist(), sequence.labels.classes.tolist()) == (["0.jpg", "2.jpg"], ["quad"])
    np.testing.assert_allclose(sequence.labels.corners, [corners])


def test_cvats_skeleton_is_the_exports_and_is_a_cuboid(export):
    labels, data = (json.loads((export[0] / name).read_text()) for name in (LABELS, ANNOTATIONS))
    assert [label["name"] for label in labels] == [kind["name"] for kind in data["categories"]]
    names, edges = data["categories"][0]["keypoints"], data["categories"][0]["skeleton"]
    drawing = ElementTree.fromstring(f"<svg>{labels[0]['svg']}</svg>")
    assert [point["name"] for point in labels[0]["sublabels"]] == names
    assert [node.get("data-label-name") for node in drawing.iter("circle")] == names
    assert [
        [int(line.get(f"data-node-{end}")) for end in ("from", "to")] for line in drawing.iter("line")
    ] == edges
    assert [abs(UNIT_CORNERS[a - 1] - UNIT_CORNERS[b - 1]).sum() for a, b in edges] == [1] * 12
    assert [[word in name for word in ("front", "left", "top")] for name in names] == (
        UNIT_CORNERS > 0
    ).tolist()
