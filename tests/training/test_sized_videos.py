import json

import numpy as np
import pytest
import torch

import bbtrain
from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.h264 import write_h264
from bbtrain.runtime.io.camera_path import camera_path
from bbtrain.training.clips import judged, measure_clips, predict_clips, stack_clips
from bbtrain.training.heads import heads_of
from bbtrain.training.sized_videos import SizedVideos, split_videos


@pytest.fixture(scope="module")
def filmed(drives, tmp_path_factory):
    """The drives as videos without labels, one video of nothing, and the calibration."""
    folder = tmp_path_factory.mktemp("videos")
    for drive in Dataset.open(drives).split("train"):
        write_h264(folder / f"{drive.folder.name}.mp4", [drive.read_image(k) for k in range(40)], 10)
    write_h264(folder / "empty.mp4", np.full((40, 96, 128, 3), 70, np.uint8), 10)
    return folder, drive.folder / "camera.yaml"


def test_a_videos_track_is_judged_by_its_size_alone(trained, filmed, drives, caplog):
    heads, camera = heads_of(bbtrain.load_model(trained).detector), bbtrain.read_camera(filmed[1])
    tracks = SizedVideos(filmed[0], camera, camera_path(None), 4.0).follow(heads, frozen=True)
    assert len(tracks) == 2 and "empty.mp4 is left out" in caplog.text
    clips, labels = stack_clips(tracks[:1]), Dataset.open(drives).split("train")[0].labels
    seen = measure_clips(heads, clips, predict_clips(heads, clips))[1]
    assert 4 * seen.position[-1].norm().item() == pytest.approx(np.linalg.norm(labels.position[-1]), rel=0.1)
    guess = torch.tensor([6.0])
    found = bbtrain.run_filter(bbtrain.build_estimator("fixed_size", "generic"), seen, guess, 0.1 * guess)
    found, truth = judged(heads, clips, found)
    np.testing.assert_allclose((found.depth / truth).detach(), 1.5)
    np.testing.assert_allclose((found.depth_sigma / found.depth).detach(), 0.6)

    training, validation = split_videos(tracks, 0.25, 8)
    counts = [[len(each.dt) for each in part] for part in (training, validation)]
    assert sum(map(sum, counts)) == sum(len(each.dt) for each in tracks)
    assert len(counts[1]) == 2 and sum(counts[1]) == pytest.approx(20, abs=1)


def test_finetune_learns_from_videos_beside_a_dataset_or_alone(cli, trained, filmed, drives, tmp_path):
    keys = {"model": trained, "source": filmed[0], "camera": filmed[1], "size": 4, "steps": 2, "crops": 80}
    keys |= {"batch.frames": 8, "batch.clips": 3, "wandb.mode": "disabled"}
    for name, data in {"alone": {}, "mixed": {"data": drives}}.items():
        assert cli("finetune", out=tmp_path / name, **keys, **data).code == 0
    alone, mixed = (json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("alone", "mixed"))
    assert (alone["start"]["tracks"], mixed["start"]["tracks"]) == (2, 7)
    assert mixed["last"]["error"] != mixed["start"]["error"]


@pytest.mark.parametrize(
    ("left_out", "named"), [("size", "size="), ("camera", "camera="), ("source", "source=")]
)
def test_what_videos_need_is_named(cli, trained, filmed, tmp_path, left_out, named):
    keys = {"source": filmed[0], "camera": filmed[1], "size": 4}
    keys.pop(left_out)
    outcome = cli("finetune", model=trained, out=tmp_path / "out", **keys)
    assert outcome.code == 1 and named in outcome.err and not (tmp_path / "out").exists()
