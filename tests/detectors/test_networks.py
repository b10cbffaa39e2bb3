import numpy as np
import pytest
import torch

from bbtrain.datasets.batches import Windows
from bbtrain.detectors import backbone
from bbtrain.detectors.detector import build_detector, carried_over
from bbtrain.detectors.finder import Votes, agreement, cell_places, ignored_cells, pool
from bbtrain.detectors.losses import Shape, best_order, shape_loss, voter_loss
from bbtrain.detectors.model import Model, load_model, save_model
from bbtrain.detectors.pyramid import STRIDES, assign
from bbtrain.detectors.refiner import RefinerHead, hypothesis_loss
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS, ObjectClass, equal_orders
from bbtrain.runtime.tracking.priors import SizePrior

CLASSES = (ObjectClass("quad", 4, "multicopter"), ObjectClass("car"))
SIDES = torch.tensor([[1.0, 0.7, 0.3]])
# A cuboid seen from above a corner, about one unit across.
OUTLINE = torch.tensor(UNIT_CORNERS * SIDES.numpy() @ [[0.6, -0.2], [-0.45, -0.3], [0, -0.7]]).float()


def detector(finder="pyramid", classes=CLASSES, **arguments):
    settings = {"finder": {"name": finder, **arguments}, "refiner": {}, "image_size": 128}
    return build_detector(settings, classes, [SizePrior()] * len(classes), pretrained=False)


def windows(corners, side=128, class_index=0):
    images = torch.randint(
        255, (2, side, side, 3), dtype=torch.uint8, generator=torch.Generator().manual_seed(0)
    )
    labels = corners.expand(2, 1, 8, 2), SIDES.expand(2, 1, 3), torch.full((2, 1), class_index)
    return Windows(images, *labels, torch.zeros(2, side // 4, side // 4, dtype=torch.bool))


def places(side):
    return cell_places([torch.empty(1, 1, side // stride, side // stride) for stride in STRIDES], STRIDES)


@pytest.mark.parametrize("symmetry", [1, 2, 4])
def test_losses_are_blind_to_equal_orders_and_only_to_those(symmetry):
    torch.manual_seed(0)
    corners, classes = 32 + 50 * OUTLINE[None], torch.tensor([symmetry])
    shape = Shape(corners + torch.randn(1, 8, 2), torch.ones(1, 8, 2), SIDES.log())
    hypotheses = RefinerHead(16, 64)(30 * torch.randn(1, 16, 16))
    votes, sectors = [], []
    for order, side_order in zip(*equal_orders(4), strict=True):
        label = corners[:, order], SIDES[:, side_order]
        votes.append(shape_loss(shape, *best_order(shape.corners, *label, classes)).item())
        sectors.append(sum(hypothesis_loss(hypotheses, *label, classes).values()).item())
    for losses in (votes, sectors):
        assert np.isclose(losses, losses[0], atol=1e-5).tolist() == [k * symmetry % 4 == 0 for k in range(4)]


def test_the_loss_is_least_at_the_true_standard_deviation():
    torch.manual_seed(0)
    corners = 100 * OUTLINE.expand(2000, 8, 2)
    found = corners + torch.distributions.Laplace(0.0, 2 / 2**0.5).sample(corners.shape)
    sigmas = [1.6, 1.8, 2.0, 2.2, 2.4]
    losses = [
        shape_loss(Shape(found, torch.full_like(found, s), SIDES.log()), corners, SIDES).mean()
        for s in sigmas
    ]
    assert sigmas[np.argmin(losses)] == 2


def test_a_voter_that_cannot_tell_front_from_back_does_better_to_choose_than_to_shrink():
    either_way = 50 * OUTLINE[torch.as_tensor(equal_orders(2)[0])]
    chosen, shrunken = (
        Shape(found.expand(2, 8, 2), torch.full((2, 8, 2), 10.0), SIDES.log())
        for found in (either_way[0], either_way.mean(0))
    )
    assert shape_loss(chosen, either_way, SIDES).mean() == pytest.approx(
        shape_loss(shrunken, either_way, SIDES).mean()
    )
    assert voter_loss(chosen, either_way, SIDES).mean() < voter_loss(shrunken, either_way, SIDES).mean() - 1


@pytest.mark.parametrize("loss", [shape_loss, voter_loss])
def test_unclicked_corners_teach_nothing(loss):
    corners, found = 50 * OUTLINE[None], torch.zeros(1, 8, 2, requires_grad=True)
    corners[0, 3] = torch.nan
    loss(Shape(found, torch.ones(1, 8, 2), SIDES), corners, SIDES * torch.nan).sum().backward()
    assert (found.grad[0].abs().sum(-1) > 0).tolist() == [k != 3 for k in range(8)]


@pytest.mark.parametrize(("size", "stride"), [(12, 8), (40, 8), (80, 16), (160, 32), (900, 64)])
def test_every_size_of_object_has_voters_on_its_level(size, stride):
    owner, _ = assign(places(256), windows(131 + size * OUTLINE, side=256))
    assert set(places(256)[owner[0] == 0, 2].tolist()) == {stride}


def test_ignore_regions_and_slivers_are_not_background():
    batch = windows(torch.tensor([150.0, 64]) + 60 * OUTLINE)
    batch.ignore[:, :4, :4] = True
    silent = places(128)[ignored_cells(places(128), batch)[0]]
    assert (assign(places(128), batch)[0] < 0).all()
    assert {(x < 16 and y < 16, x > 120) for x, y, _ in silent.tolist()} == {(True, False), (False, True)}


def test_votes_pool_by_confidence_and_never_across_corner_orders():
    corners = 60 * OUTLINE
    turned = corners[equal_orders(2)[0][1]]
    sigma = torch.tensor([1.0, 2, 1, 1])[:, None, None].expand(4, 8, 2)
    shape = Shape(torch.stack([corners, corners + 1, turned, corners + 200]), sigma, torch.zeros(4, 3))
    same_object, agreeing = agreement(Votes(torch.ones(4), torch.zeros(4), None, None), shape)
    assert same_object[0].tolist() == [True, True, True, False]
    pooled, summary = pool(shape, torch.arange(4.0)[:, None], agreeing[:1].float())
    torch.testing.assert_close(pooled.corners[0], corners + 0.2)
    assert summary.item() == 0.5


@pytest.mark.parametrize("class_index", [0, -1], ids=["an object", "no object"])
@pytest.mark.parametrize("finder", ["pyramid", "yolo"])
def test_every_weight_of_a_finder_gets_a_finite_gradient(finder, class_index):
    network = detector(finder).finder
    corners = 64 + 60 * OUTLINE if class_index == 0 else OUTLINE * torch.nan
    sum(network.loss(windows(corners, class_index=class_index)).values()).backward()
    assert all(p.grad.isfinite().all() for p in network.parameters() if p.requires_grad)
    assert bool(network.head.output.weight.grad.any()) == (class_index == 0)


@pytest.mark.parametrize("architecture", ["yolov8n-pose", "yolo12n-pose", "yolo26n-pose"])
def test_other_yolo_families_train_and_predict(architecture):
    network, batch = detector("yolo", architecture=architecture).finder, windows(32 + 30 * OUTLINE, side=64)
    assert sum(network.loss(batch).values()).isfinite()
    assert network.eval()(batch.images)[2].isfinite().all()


def test_yolo_starts_from_the_users_weights(tmp_path):
    from bbtrain.detectors.yolo import PoseModel, YoloFinder

    published = PoseModel("yolo11n-pose.yaml", verbose=False)
    torch.save({"model": published}, tmp_path / "it's mine.pt")
    finder = YoloFinder(CLASSES, True, weights=str(tmp_path / "it's mine.pt"))
    torch.testing.assert_close(
        finder.network.model[-1].cv4[0][0].conv.weight, published.model[-1].cv4[0][0].conv.weight
    )
    with pytest.raises(InputError, match="another network"):
        YoloFinder(CLASSES, True, "yolo11s-pose", str(tmp_path / "it's mine.pt"))


def test_without_pretrained_weights_there_is_a_notice(monkeypatch, caplog):
    def unreachable(*_, **__):
        raise ConnectionError

    monkeypatch.setattr(backbone, "try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr(backbone, "get_hf_file_metadata", unreachable)
    assert not backbone.Backbone("resnet18.a1_in1k", pretrained=True).pretrained
    assert "No pretrained weights" in caplog.text


def test_compact_networks_download_nothing_and_come_back_whole(monkeypatch, tmp_path):
    monkeypatch.setattr(backbone, "_weights_file", lambda name: pytest.fail(f"{name} was fetched"))
    compact = {"backbone": "compact"}
    settings = {"finder": {"name": "pyramid", **compact}, "refiner": compact, "image_size": 128}
    built, images = (
        build_detector(settings, CLASSES, [SizePrior()] * 2, pretrained=True),
        windows(OUTLINE).images,
    )
    assert all(weight.requires_grad for weight in built.parameters())
    assert [level.shape[2:] for level in built.finder.backbone(images)] == [(16, 16), (8, 8)]

    save_model(Model(built.eval()), tmp_path / "model.pt")
    loaded, crops = load_model(tmp_path).detector, (images[:, :64, :64], torch.tensor([0, 1]))
    torch.testing.assert_close(loaded.finder(images), built.finder(images))
    torch.testing.assert_close(loaded.refiner(*crops), built.refiner(*crops))


def test_starting_from_a_model_follows_classes_by_name():
    start = detector()
    torch.nn.init.normal_(start.refiner.class_bias)
    classes = (ObjectClass("boat"), CLASSES[1], CLASSES[0])
    new = carried_over(start, start.settings, classes, [None] * 3, pretrained=False)
    torch.testing.assert_close(new.finder.classify.weight[[2, 1]], start.finder.classify.weight)
    torch.testing.assert_close(new.refiner.class_bias[[2, 1]], start.refiner.class_bias)
    torch.testing.assert_close(new.refiner.head.state_dict(), start.refiner.head.state_dict())


def test_a_checkpoint_comes_back_whole(tmp_path):
    model = Model(detector(), {"size_bank": {"generic": {"floor": 0.1}}}, {"seed": 3})
    save_model(model, tmp_path / "model.pt")
    loaded = load_model(tmp_path)
    torch.testing.assert_close(loaded.detector.state_dict(), model.detector.state_dict())
    assert (loaded.noise, loaded.run, loaded.detector.classes) == (model.noise, model.run, CLASSES)


def test_a_checkpoint_runs_no_code(tmp_path):
    class Toucher:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    torch.save({"version": Toucher()}, tmp_path / "model.pt")
    with pytest.raises(InputError, match="no bbtrain checkpoint"):
        load_model(tmp_path)
    assert not (tmp_path / "touched").exists()


def test_a_newer_checkpoint_is_refused(tmp_path):
    torch.save({"version": 99}, tmp_path / "model.pt")
    with pytest.raises(InputError, match="upgrade"):
        load_model(tmp_path)
