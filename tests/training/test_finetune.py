import copy
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
import yaml
from scipy.stats import sem

import bbtrain
from bbtrain.commands.main import run_command
from bbtrain.datasets.augment import Augmentation
from bbtrain.datasets.dataset import Dataset
from bbtrain.datasets.tracklets import finetuning_spans, labelled_tracklets
from bbtrain.detectors.losses import Shape
from bbtrain.detectors.model import load_model
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.own_tables import read_cuboids, read_tracks, write_cuboids
from bbtrain.inference.replay import run_filter
from bbtrain.training.clips import ClipBatches, measure_clips, predict_clips
from bbtrain.training.depth_loss import depth_losses
from bbtrain.training.following import follow
from bbtrain.training.heads import Prediction, heads_of
from bbtrain.training.held_out import Baseline, Scored, chance_of_gain, figures_of
from bbtrain.training.modules import FinetuneModule
from support.drive import write_drive

QUICK = {"batch.clips": 3, "batch.frames": 20, "crops": 80, "wandb.mode": "disabled", "augment.mirror": False}


@pytest.fixture(scope="module")
def tracklets(drives):
    return labelled_tracklets(finetuning_spans(Dataset.open(drives), 100, 0.25)[0])


def clips_of(tracklets, heads, mirror=False, frames=12):
    rng, augmentation = np.random.default_rng(0), Augmentation(roll=0.05, mirror=mirror).scaled(0)
    samples = [tracklet.augmented(augmentation, rng) for tracklet in tracklets * 2]
    return ClipBatches({"generic": follow(samples, heads, augmentation, True)}, 6, frames, 0)[0]["generic"]


def measured(heads, clips):
    return measure_clips(heads, clips, predict_clips(heads, clips))[1]


def finder_heads(detector):
    detector.refiner, detector.settings["min_score"] = None, 0.05
    heads = heads_of(detector)
    heads.crop_size = 64
    return heads


def test_true_corners_give_the_true_place_through_any_augmentation(trained, tracklets):
    heads = heads_of(load_model(trained).detector)
    clips, guess = clips_of(tracklets, heads, mirror=True, frames=30)
    corners, sides = clips.corners.flatten(0, 1), clips.sides.flatten(0, 1)
    truth = Prediction(Shape(corners, torch.ones_like(corners), sides.log()), None, None, None)
    found = measure_clips(heads, clips, truth)[1]
    offset, scored = found.position * clips.sides[..., :1], clips.depth.isfinite()
    torch.testing.assert_close(offset[scored], clips.offset[scored], rtol=0, atol=2e-3)
    torch.testing.assert_close(found.rotation[..., 2], clips.thrust, rtol=0, atol=1e-3)
    assert (found.camera_position + offset).std(0).max() < 1e-3, "the car is parked"
    assert found.rotation[..., 2, 2].min() > 0.9999, "and upright"
    assert len(set((guess / clips.sides[0, :, 0]).tolist())) == 6
    assert clips.dt[1:].max() > 0.15 and not clips.seen[scored].all()


def test_a_resized_clip_keeps_its_accelerations(trained, tracklets):
    (clip,) = follow(tracklets[:1], heads_of(load_model(trained).detector), Augmentation(), True)

    def accelerations(clip):
        return clip.world_from_view[:, :3, 3].diff(2, dim=0) / clip.dt[-1] ** 2

    torch.testing.assert_close(accelerations(clip.resized(3.0)), accelerations(clip))
    torch.testing.assert_close(clip.resized(3.0).depth, 3 * clip.depth)


def test_bf16_does_not_round_a_finders_corners(trained, tracklets):
    heads = finder_heads(load_model(trained).detector)
    clips = clips_of([tracklets[0].part(slice(4))], heads)[0]
    with torch.autocast("cpu", torch.bfloat16):
        mixed = measured(heads, clips)
    torch.testing.assert_close(mixed.position, measured(heads, clips).position)


def test_the_labels_size_never_frames_a_crop_that_follows_a_detection(trained, tracklets):
    heads, true = heads_of(load_model(trained).detector), tracklets[0].part(slice(8))
    sequence = copy.deepcopy(true.sequence)
    corners = sequence.labels.corners[1:]
    corners += 0.3 * (corners - corners.mean(1, keepdims=True))
    wrong = replace(true, sequence=sequence, labels=sequence.labels[:8])
    first, second = follow([true, wrong], heads, Augmentation(), True)
    assert first.seen.all() and not torch.allclose(first.corners, second.corners, atol=1)
    torch.testing.assert_close(first.focal, second.focal)


@pytest.mark.parametrize("estimator", ["bearing_box", "size_bank"])
@pytest.mark.parametrize("network", ["finder", "refiner"])
def test_the_depth_errors_gradient_is_true_and_leads_downhill(trained, tracklets, network, estimator):
    detector = load_model(trained).detector
    heads = finder_heads(detector) if network == "finder" else heads_of(detector)
    clips, guess = clips_of([tracklet.part(slice(14)) for tracklet in tracklets], heads)
    weights, estimator = list(heads.head.double().parameters()), build_estimator(estimator, "generic")
    start = torch.nn.utils.parameters_to_vector(weights).detach()

    def loss(step):
        torch.nn.utils.vector_to_parameters(start + step, weights)
        estimate = run_filter(estimator, measured(heads, clips), guess, torch.full_like(guess, 0.7))
        return depth_losses(estimate, clips.depth, nll_weight=0).mean()

    before = loss(0)
    gradient = torch.nn.utils.parameters_to_vector(torch.autograd.grad(before, weights))
    aside = torch.randn(len(start), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for direction in (gradient / gradient.norm(), aside / aside.norm()):
        slope = (loss(1e-5 * direction) - loss(-1e-5 * direction)) / 2e-5
        assert slope.item() == pytest.approx((gradient @ direction).item(), rel=1e-3)
    assert loss(-1e-3 * gradient / gradient.norm()) < before


@pytest.mark.parametrize("learn", ["noise", "trust", "heads", "all"])
def test_only_the_chosen_parts_learn(cli, drives, trained, tmp_path, monkeypatch, learn):
    errors = iter([2.0, 1.0])
    monkeypatch.setattr(
        FinetuneModule,
        "validation_figures",
        lambda self: self.figures | {"error": next(errors), "accepted": True},
    )
    assert cli("finetune", model=trained, data=drives, steps=1, learn=learn, out=tmp_path, **QUICK).code == 0
    before, after = load_model(trained).detector.state_dict(), load_model(tmp_path)
    changed = {
        ".".join(key.split(".")[:2])
        for key, new in after.detector.state_dict().items()
        if key not in before or not new.equal(before[key])
    }
    assert ("refiner.head" in changed, "refiner.backbone" in changed) == (
        learn in ("heads", "all"),
        learn == "all",
    )
    assert ("trust.weight" in changed) == (learn != "noise")
    assert not any(key.startswith("finder") for key in changed)
    assert after.noise["size_bank"]["generic"] != build_estimator("size_bank", "generic").noise()


def test_a_model_that_got_worse_is_not_handed_back(cli, drives, trained, tmp_path):
    keys = QUICK | {"learn": "heads", "learning_rate": 300.0, "batch.frames": 8}
    outcome = cli("finetune", model=trained, data=drives, steps=2, out=tmp_path, **keys)
    assert "too little" not in outcome.out and "handed back as it was given" in outcome.out
    assert json.loads((tmp_path / "metrics.json").read_text())["best"]["step"] == 0
    torch.testing.assert_close(
        load_model(tmp_path).detector.state_dict(), load_model(trained).detector.state_dict()
    )


def test_with_too_few_validation_tracks_it_says_so_and_spends_no_minutes(cli, drives, trained, tmp_path):
    outcome = cli("finetune", model=trained, data=drives, out=tmp_path, **QUICK)
    assert "too little to tell a gain (2 validation tracks" in outcome.out
    assert json.loads((tmp_path / "metrics.json").read_text())["steps"] == 0
    assert load_model(tmp_path).detector.trust is None


def test_a_run_ends_before_its_minutes_once_it_has_been_through_its_data(drives, trained, tmp_path):
    keys = {"batch": {"clips": 16, "frames": 8}, "crops": 40, "wandb": {"mode": "disabled"}}
    assert bbtrain.finetune(trained, drives, tmp_path, **keys)["steps"] == 20


def test_frames_that_the_detector_has_learned_do_not_validate(drives, trained, tmp_path):
    shutil.copytree(drives, tmp_path / "data")
    index = yaml.safe_load((tmp_path / "data/dataset.yaml").read_text())
    index["splits"].pop("val")
    (tmp_path / "data/dataset.yaml").write_text(yaml.safe_dump(index))

    def validation_frames(model):
        return sum(
            len(each.frames) for each in bbtrain.FinetuneDataModule(tmp_path / "data", model).validation
        )

    model = load_model(trained)
    assert validation_frames(model) == 20
    model.run["data"] = {"elsewhere": Dataset.open(tmp_path / "data").fingerprint()}
    assert validation_frames(model) == 6


def scored(errors, sigma=1.0):
    ones = np.ones((2, 3))
    return [Scored.of(np.arange(3.0), np.ones(3, bool), ones, ones + error, sigma * ones) for error in errors]


@pytest.mark.parametrize(
    ("errors", "accepted"),
    [
        ([0.1] * 5, True),
        ([0.1] * 4, False),
        ([0.0, 0.0, 0.0, 0.2, 0.7], False),
        ([0.2] * 5, False),
        ([0.0, 0.19, 0.19, 0.19, 0.2, 0.2], False),
    ],
)
def test_a_gain_must_be_sure(errors, accepted):
    figures = figures_of(scored(errors), Baseline([0.2] * len(errors), 0.9))
    assert figures["accepted"] == accepted
    assert figures["gain"] == pytest.approx(0.2 - np.mean(errors))
    assert figures["gain_standard_error"] == pytest.approx(sem(errors))


def test_a_gain_with_a_band_that_misses_the_truth_is_refused():
    figures = figures_of(scored([0.1] * 8, sigma=0.04), Baseline([0.2] * 8, 0.9))
    assert figures["overconfident"] and not figures["accepted"]


@pytest.mark.parametrize("tracks", [5, 12, 50])
def test_a_change_that_does_nothing_is_seldom_accepted_though_its_tails_are_heavy(tracks):
    rng = np.random.default_rng(0)
    for gains in (rng.standard_t(2, (300, tracks)), 1 - rng.exponential(size=(300, tracks))):
        share = np.mean([chance_of_gain(each) >= 0.95 for each in gains])
        assert share < min(0.1, np.mean(gains.mean(1) > sem(gains, 1)) / 2)


@pytest.fixture(scope="module")
def tuned_on_positions(trained, tmp_path_factory):
    """The default filter, fine-tuned on labels without corners or attitudes."""
    folder = tmp_path_factory.mktemp("positions")
    for number, length in enumerate([4.0, 2.5, 3.0, 3.4, 2.7, 3.8]):
        write_drive(folder / "kitti", f"{number:04}", length)
    keys = f"source={folder / 'kitti'}", "val=[0002,0003,0004,0005]", f"out={folder / 'data'}"
    assert run_command(["import", "format=kitti_tracking", *keys]) == 0
    for table in (folder / "data").glob("*/labels.csv"):
        labels = read_cuboids(table)
        labels.corners[:], labels.quaternion[:] = np.nan, np.nan
        write_cuboids(table, labels)
    keys = {"batch": {"clips": 6, "frames": 8}, "crops": 80, "wandb": {"mode": "disabled"}}
    return folder / "out", bbtrain.finetune(trained, folder / "data", folder / "out", steps=25, **keys)


def test_positions_alone_give_a_gain_and_the_page_shows_it(tuned_on_positions):
    out, metrics = tuned_on_positions
    assert metrics["best"]["error"] < 0.9 * metrics["start"]["error"]
    assert "Fine-tuning lowered the NIDE of 20 validation tracks" in (out / "report.html").read_text()


def test_the_tuned_model_tracks_an_unseen_car_in_metres_and_its_detections_give_the_same_track(
    cli, drives, tuned_on_positions, tmp_path
):
    (out, _), (drive,) = tuned_on_positions, Dataset.open(drives).split("test")
    assert cli("export", model=out, out=tmp_path / "bundle").code == 0
    camera = {"camera": drive.folder / "camera.yaml", "poses": drive.folder / "frames.csv", "size": 2.5}
    frames = {"source": drive.folder / "images", "timestamps": camera["poses"]}
    assert cli("track", model=tmp_path / "bundle", out=tmp_path / "a", **camera, **frames).code == 0
    detections = read_cuboids(tmp_path / "a/detections.csv")
    assert detections.trust[:, :2].std(0).min() > 0
    write_cuboids(tmp_path / "bare.csv", replace(detections, trust=np.nan * detections.trust))
    for name, table in {"b": tmp_path / "a/detections.csv", "c": tmp_path / "bare.csv"}.items():
        assert cli("estimate", model=out, detections=table, out=tmp_path / name, **camera).code == 0
    tracked, replayed, bare = (read_tracks(tmp_path / name / "tracks.csv").depth for name in "abc")
    assert len(tracked) >= 35 and tracked[-1] == pytest.approx(
        np.linalg.norm(drive.labels.position[-1]), rel=0.2
    )
    np.testing.assert_allclose(replayed, tracked, rtol=1e-3)
    assert not np.allclose(bare, tracked, rtol=1e-2)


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
    assert sorted(rung[0] for rung in rungs) == list("000122334455")
    # Trusting half or twice the length errs by a half or by one.
    assert rungs["0 fixed_size"]["nide"] == pytest.approx(0.75, abs=0.1)
    assert rungs["3 size_bank, noise fitted"]["nide"] < rungs["0 fixed_size"]["nide"] / 2
