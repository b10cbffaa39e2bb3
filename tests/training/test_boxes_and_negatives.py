import json

import numpy as np
import pytest
import torch
import yaml

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.batches import Batches, BatchShape, Crops, Windows
from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.training_set import TrainingSet, merged_classes, training_spans
from bbtrain.datasets.writer import DatasetWriter
from bbtrain.detectors.detector import build_detector, carried_over
from bbtrain.detectors.finder import box_positives
from bbtrain.detectors.model import load_model
from bbtrain.formats.own_tables import Boxes
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import ObjectClass, flat_cuboids
from bbtrain.runtime.io.cuboid_table import Cuboids
from bbtrain.runtime.tracking.priors import SizePrior
from bbtrain.training.datamodules import DetectorDataModule
from bbtrain.training.hard_negatives import with_hard_negatives
from support.drive import TINY

SPOT = ObjectClass("spot")
PLAIN = Augmentation().scaled(0)


def write(folder, *kinds, size=(320, 256), radius=8, kind=SPOT):
    """A sequence of each kind: a white square on black with a `cuboid` or a loose `box`, or `nothing`."""
    writer, rng = DatasetWriter(folder), np.random.default_rng(0)
    writer.add_class(kind)
    for index, label in enumerate(kinds):
        camera = Camera(*size, 900.0, 900.0, size[0] / 2, size[1] / 2)
        with writer.sequence(f"{index}_{label}", camera, "train") as sequence:
            for frame in range(12):
                image, (x, y) = np.zeros((size[1], size[0], 3), np.uint8), rng.integers(60, 190, 2)
                image[y - radius : y + radius + 1, x - radius : x + radius + 1] = 255 * (label != "nothing")
                tight = np.array([[x - radius, y - radius, x + radius, y + radius]], float)
                cuboids = Cuboids.of(flat_cuboids(tight), classes=kind.name, sides=np.ones(3))
                boxes = Boxes.of(tight + radius * np.array([-1, -1, 1, 1]), classes=kind.name)
                labels = {"cuboid": {"labels": cuboids}, "box": {"boxes": boxes}, "nothing": {}}[label]
                sequence.add_frame(f"{frame}.png", image, **labels)
    writer.finish()
    return Dataset.open(folder)


def corpus_of(*datasets):
    return TrainingSet([training_spans(dataset)[0] for dataset in datasets], merged_classes(datasets))


def detector(finder="pyramid", classes=(SPOT,)):
    settings = {"finder": {"name": finder}, "refiner": {"crop_size": 32}, "image_size": 128}
    return build_detector(settings, classes, [SizePrior()] * len(classes), pretrained=False)


def window(side, boxes=(), cuboids=()):
    """A grey window with these rectangles, as boxes and as flat cuboids."""
    boxes, cuboids = (torch.tensor(rows, dtype=torch.float32).reshape(-1, 4) for rows in (boxes, cuboids))
    ignore = torch.zeros(side // 4, side // 4, dtype=torch.bool)
    for left, top, right, bottom in (boxes / 4).int().tolist():
        ignore[top:bottom, left:right] = True
    labels = flat_cuboids(cuboids), torch.ones(len(cuboids), 3), torch.zeros(len(cuboids)).long()
    image = torch.full((side, side, 3), 90, dtype=torch.uint8)
    parts = image, *labels, ignore, boxes, torch.zeros(len(boxes)).long()
    return Windows.joined([Windows(*(part[None] for part in parts))])


def test_boxes_follow_their_objects_into_batches_and_bring_no_corners(tmp_path):
    corpus = corpus_of(write(tmp_path, "cuboid", "box", "box", "box"))
    batches, boxes, kinds = Batches(corpus, BatchShape(4, 96, 320, 16, 32), PLAIN, 0), 0, set()
    for step in range(12):
        windows, crops = batches[step]["finder"], batches[step]["refiner"]
        for row in (windows.box_classes[:, 0] >= 0).nonzero()[:, 0]:
            white = (windows.images[row, ..., 0] > 200).nonzero().flip(-1)
            assert ((windows.boxes[row, 0, :2] <= white) & (white <= windows.boxes[row, 0, 2:])).all()
            assert windows.ignore[row, white[:, 1] // 4, white[:, 0] // 4].all()
            assert (windows.class_index[row] == -1).all()
            boxes += bool(len(white))
        assert (crops.images[crops.present, 16, 16, 0] > 200).float().mean() > 0.9
        kinds |= set(zip(crops.present.tolist(), crops.corners.isfinite().all((1, 2)).tolist(), strict=True))
    assert boxes > 10 and kinds == {(True, True), (True, False), (False, False)}


@pytest.mark.parametrize("finder", ["pyramid", "yolo"])
def test_a_box_raises_the_score_within_it_and_never_teaches_corners(finder):
    torch.manual_seed(0)
    network, batch = detector(finder).finder, Windows.joined([window(128, [[32, 48, 80, 80]])] * 2)
    with torch.no_grad():
        cells = network.cells(batch.images)
    places = cells.places[box_positives(cells, batch)[0, :, 0], :2]
    assert len(places) == 3 and ((places - torch.tensor([56, 64])).abs() <= torch.tensor([24, 16])).all()
    slopes = []
    for given in (batch, batch._replace(box_classes=batch.box_classes - 1)):
        network.zero_grad()
        sum(network.loss(given).values()).backward()
        biases = [
            w for name, w in network.named_parameters() if any(k in name for k in network.class_weights)
        ]
        slopes.append(sum(weight.grad.sum() for weight in biases if weight.ndim == 1))
        assert not any(weight.grad.any() for weight in network.head.parameters())
    assert slopes[0] < slopes[1] - 0.01


@pytest.mark.parametrize("present", [True, False])
def test_a_crop_without_corners_teaches_presence_alone(present):
    refiner, unknown = detector().refiner, torch.full((2, 8, 2), torch.nan)
    images = torch.randint(255, (2, 32, 32, 3), dtype=torch.uint8)
    crops = Crops(
        images,
        unknown,
        torch.full((2, 3), torch.nan),
        torch.zeros(2).long(),
        torch.tensor([present] * 2),
        torch.ones(2),
        torch.full((2,), torch.nan),
    )
    sum(refiner.loss(crops).values()).backward()
    slopes = refiner.head.summary_output.bias.grad
    assert (slopes[0] < 0) == present and not slopes[1:].any()
    assert not refiner.head.vote_output.weight.grad.any()


class Scripted(torch.nn.Module):
    def __init__(self, scores, boxes):
        super().__init__()
        corners = flat_cuboids(torch.tensor(boxes, dtype=torch.float32))
        self.found = torch.tensor([scores]), torch.zeros(1, len(boxes)).long(), corners[None]

    def forward(self, images):
        return self.found


def test_false_detections_join_the_batch_and_true_ones_are_never_negatives():
    on_cuboid, in_box, false, ignored, weak = ([x, 100, x + 16, 116] for x in (20, 70, 130, 190, 230))
    scene = window(256, boxes=[[55, 85, 100, 130]], cuboids=[on_cuboid])
    scene.images[0, 100:117, 130:147], scene.ignore[0, 24:30, 46:54] = 255, True
    finder = Scripted([0.9, 0.8, 0.7, 0.6, 0.01], [on_cuboid, in_box, ignored, false, weak])
    blank = torch.zeros(8, 32, 32, 3, dtype=torch.uint8)
    crops = Crops(
        blank,
        torch.zeros(8, 8, 2),
        torch.ones(8, 3),
        torch.zeros(8).long(),
        torch.ones(8).bool(),
        torch.ones(8),
        torch.ones(8),
    )
    batch = {"finder": Windows.joined([window(128)] * 3), "refiner": crops, "search": scene}
    windows, crops = with_hard_negatives(finder, batch).values()
    assert finder.training and len(windows.images) == 3 and len(crops.images) == 8
    assert crops.present[-3:].tolist() == [False, True, True] and crops.present[:-3].all()
    assert crops.images[-3:, 16, 16, 0].tolist() == [255, 90, 90] and crops.corners[-3:].isnan().all()
    white = (windows.images[-1, ..., 0] == 255).nonzero().flip(-1).amin(0)
    assert (white - 56).abs().max() < 4
    assert (windows.corners[-1, 0].amin(0) - white).tolist() == [20 - 130, 0]
    assert (windows.boxes[-1, 0, :2] - white).tolist() == [55 - 130, 85 - 100]
    column, row = (white + torch.tensor([60, 0])) // 4
    assert windows.ignore[-1, row, column] and not windows.ignore[-1, 16, 16]


def test_empty_footage_is_trained_on_and_boxes_alone_are_refused(tmp_path):
    train, held_out = training_spans(write(tmp_path / "a", "cuboid", "nothing"))
    assert [len(span.frames) for span in train] == [11, 12] and [len(span.frames) for span in held_out] == [1]
    corpus, rng = (
        corpus_of(write(tmp_path / "b", "cuboid"), write(tmp_path / "c", "nothing")),
        np.random.default_rng(0),
    )
    assert not any(corpus.draw(rng, "empty").image.any() for _ in range(10))
    with pytest.raises(InputError, match="the class spot has boxes alone"):
        corpus_of(write(tmp_path / "d", "box"))


def test_negatives_bring_no_class_and_no_more_than_their_share_of_validation(tmp_path):
    datasets = (
        write(tmp_path / "a", "cuboid"),
        write(tmp_path / "b", *["nothing"] * 9, kind=ObjectClass("bird")),
    )
    for dataset in datasets:
        path = dataset.root / "dataset.yaml"
        stored = yaml.safe_load(path.read_text())
        path.write_text(
            yaml.safe_dump(stored | {"splits": dict.fromkeys(("train", "val"), dataset.splits["train"])})
        )
    data = DetectorDataModule([dataset.root for dataset in datasets], val_frames=4)
    corpus, frames = data.training_set, data.validation_frames
    assert corpus.classes == (SPOT,) and [len(each.labels_in(k)) for each, k in frames] == [1, 1, 0, 0]


def test_small_objects_in_large_frames_are_seen_at_full_resolution(tmp_path):
    assert corpus_of(write(tmp_path / "a", "cuboid", size=(1920, 1080), radius=4)).image_size() == 1920
    assert corpus_of(write(tmp_path / "b", "cuboid", size=(1920, 1080), radius=12)).image_size() == 1280


def test_a_category_is_the_start_for_a_class_of_another_name():
    start, classes = detector(), (ObjectClass("a", 2), SPOT)
    carried = carried_over(start, start.settings, classes, [None, None], pretrained=False)
    assert (carried.finder.classify.weight == start.finder.classify.weight).all()


def test_training_runs_on_cuboids_boxes_and_negatives_together(cli, tmp_path):
    data = [write(tmp_path / kind, kind).root for kind in ("cuboid", "box", "nothing")]
    listed = f"[{','.join(map(str, data))}]"
    assert cli("train", data=listed, steps=60, out=tmp_path / "run", **TINY).code == 0
    assert [prior.length for prior in load_model(tmp_path / "run").detector.priors.values()] == [1.0]
    assert cli("eval", model=tmp_path / "run", data=data[1], split="train", out=tmp_path / "scores").code == 0
    figures = json.loads((tmp_path / "scores" / "metrics.json").read_text())["detection"]
    assert figures["objects"] == 12 and figures["recall"] > 0.8 and figures["within_10_percent"] is None
