import json
import shutil

import numpy as np
import pytest
import torch

from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.tracklets import finetuning_spans, labelled_tracklets
from bbtrain.detectors.losses import Shape
from bbtrain.detectors.model import load_model
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.own_tables import read_tracks
from bbtrain.inference.replay import run_filter
from bbtrain.training.depth_loss import depth_loss
from bbtrain.training.features import ClipBatches, encode, measure_clips
from bbtrain.training.heads import FinderHeads, RefinerHeads
from bbtrain.training.modules import FinetuneModule

QUICK = {"batch.clips": 3, "batch.frames": 20, "crops": 80, "wandb.mode": "disabled", "augment.mirror": False}


@pytest.fixture(scope="module")
def tracklets(drives):
    return labelled_tracklets(finetuning_spans(Dataset.open(drives), 100)[0])


def clips_of(tracklets, heads, detector, mirror=False, frames=12):
    rng, augmentation = np.random.default_rng(0), Augmentation(roll=0.05, mirror=mirror)
    samples = [tracklet.augmented(augmentation, rng) for tracklet in tracklets * 2]
    return ClipBatches(
        {"generic": encode(samples, heads, detector.classes, augmentation, True)}, 6, frames, 0
    )[0]["generic"]


def test_true_corners_give_the_true_place_through_any_augmentation(trained, tracklets):
    class Oracle(RefinerHeads):
        def shape(self, kept, corners, sides, class_index):
            return Shape(corners, torch.ones_like(corners), sides.log()), None

    detector = load_model(trained).detector
    clips, guess = clips_of(tracklets, Oracle(detector.refiner), detector, mirror=True, frames=30)
    measured = measure_clips(Oracle(detector.refiner), clips)[0]
    offset = measured.position * clips.sides[..., :1]
    scored = clips.depth.isfinite()
    torch.testing.assert_close(offset.norm(dim=-1)[scored], clips.depth[scored], rtol=1e-4, atol=0)
    assert (measured.camera_position + offset).std(0).max() < 1e-3, "the car is parked"
    assert measured.rotation[..., 2, 2].min() > 0.9999, "and upright"
    assert len(set((guess / clips.sides[0, :, 0]).tolist())) == 6
    assert clips.dt[1:].max() > 0.15 and not clips.seen[scored].all()


def test_bf16_does_not_round_a_finders_corners(trained, tracklets):
    detector = load_model(trained).detector
    heads = FinderHeads(detector.finder, 128)
    heads.crop_size = 64
    clips = clips_of([tracklets[0].part(slice(4))], heads, detector)[0]
    with torch.autocast("cpu", torch.bfloat16):
        mixed = measure_clips(heads, clips)[0]
    torch.testing.assert_close(mixed.position, measure_clips(heads, clips)[0].position)


def test_crops_err_in_scale_and_their_errors_last(tracklets):
    samples = [
        tracklets[0].augmented(Augmentation(roll=0), np.random.default_rng(seed)) for seed in range(50)
    ]
    errors = np.log([sample.views.focal / tracklets[0].views.focal for sample in samples])
    assert errors.std() > 0.04
    assert np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1] > 0.7


@pytest.mark.parametrize("estimator", ["bearing_box", "size_bank"])
@pytest.mark.parametrize("network", ["finder", "refiner"])
def test_the_depth_errors_gradient_is_true_and_leads_downhill(trained, tracklets, network, estimator):
    detector = load_model(trained).detector
    heads = FinderHeads(detector.finder, 128) if network == "finder" else RefinerHeads(detector.refiner)
    heads.crop_size = 64 if network == "finder" else heads.crop_size
    clips, guess = clips_of([tracklet.part(slice(14)) for tracklet in tracklets], heads, detector)
    weights, estimator = list(heads.head.double().parameters()), build_estimator(estimator, "generic")
    start = torch.nn.utils.parameters_to_vector(weights).detach()

    def loss(step):
        torch.nn.utils.vector_to_parameters(start + step, weights)
        estimate = run_filter(estimator, measure_clips(heads, clips)[0], guess, torch.full_like(guess, 0.7))
        return depth_loss(estimate, clips.depth, clips.depth.isfinite(), nll_weight=0)

    before = loss(0)
    gradient = torch.nn.utils.parameters_to_vector(torch.autograd.grad(before, weights))
    aside = torch.randn(len(start), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for direction in (gradient / gradient.norm(), aside / aside.norm()):
        slope = (loss(1e-5 * direction) - loss(-1e-5 * direction)) / 2e-5
        assert slope.item() == pytest.approx((gradient @ direction).item(), rel=1e-3)
    assert loss(-1e-3 * gradient / gradient.norm()) < before


def test_the_whole_chain_tracks_an_unseen_car_in_metres(cli, drives, trained, tmp_path):
    tuned, bundle, sequence = tmp_path / "tuned", tmp_path / "bundle", Dataset.open(drives).split("test")[0]
    assert cli("finetune", model=trained, data=drives, steps=6, out=tuned, **QUICK).code == 0
    assert cli("export", model=tuned, out=bundle).code == 0
    frames = sequence.folder / "frames.csv"
    keys = {"source": sequence.folder / "images", "camera": sequence.folder / "camera.yaml"}
    assert (
        cli("track", model=bundle, poses=frames, timestamps=frames, size=2.5, out=tmp_path / "t", **keys).code
        == 0
    )
    tracks = read_tracks(tmp_path / "t" / "tracks.csv")
    assert len(tracks) >= 35 and set(tracks.track) == {tracks.track[0]}
    assert tracks.depth[-1] == pytest.approx(np.linalg.norm(sequence.labels.position[-1]), rel=0.2)


@pytest.mark.parametrize("learn", ["noise", "heads", "all"])
def test_only_the_chosen_parts_learn(cli, drives, trained, tmp_path, monkeypatch, learn):
    errors = iter([2.0, 1.0])
    monkeypatch.setattr(FinetuneModule, "validation_figures", lambda _: {"error": next(errors)})
    assert cli("finetune", model=trained, data=drives, steps=1, learn=learn, out=tmp_path, **QUICK).code == 0
    before, after = load_model(trained).detector.state_dict(), load_model(tmp_path)
    changed = {
        ".".join(key.split(".")[:2])
        for key, new in after.detector.state_dict().items()
        if not new.equal(before[key])
    }
    assert ("refiner.head" in changed, "refiner.backbone" in changed) == (learn != "noise", learn == "all")
    assert not any(key.startswith("finder") for key in changed)
    assert after.noise["size_bank"]["generic"] != build_estimator("size_bank", "generic").noise()


def test_a_model_that_got_worse_is_not_handed_back(cli, drives, trained, tmp_path):
    outcome = cli("finetune", model=trained, data=drives, steps=2, learning_rate=300.0, out=tmp_path, **QUICK)
    assert "handed back as it was given" in outcome.out
    assert json.loads((tmp_path / "metrics.json").read_text())["best"]["step"] == 0
    torch.testing.assert_close(
        load_model(tmp_path).detector.state_dict(), load_model(trained).detector.state_dict()
    )


@pytest.mark.parametrize(("columns", "lack"), [(1, "no frame times"), (2, "no camera poses")])
def test_a_dataset_of_photographs_is_told_what_it_lacks(cli, drives, trained, tmp_path, columns, lack):
    shutil.copytree(drives, tmp_path / "data")
    for table in (tmp_path / "data").glob("*/frames.csv"):
        table.write_text(
            "".join(",".join(row.split(",")[:columns]) + "\n" for row in table.read_text().splitlines())
        )
    outcome = cli("finetune", model=trained, data=tmp_path / "data", out=tmp_path / "out")
    assert outcome.code and lack in outcome.err and not (tmp_path / "out").exists()


def test_the_ablation_scores_every_variant_on_the_test_split(cli, drives, trained, tmp_path):
    keys = QUICK | {"seeds": [1], "steps": 1, "noise_steps": 1, "photographs": 2}
    assert cli("ablate", model=trained, data=drives, out=tmp_path, **keys).code == 0
    rungs = {
        rung: figures[0]
        for rung, figures in json.loads((tmp_path / "metrics.json").read_text())["rungs"].items()
    }
    assert sorted(rung[0] for rung in rungs) == list("000123455")
    # Trusting half or twice the length errs by a half or by one.
    assert rungs["0 fixed_size"]["nide"] == pytest.approx(0.75, abs=0.1)
    assert rungs["3 size_bank, noise fitted"]["nide"] < rungs["0 fixed_size"]["nide"] / 2
