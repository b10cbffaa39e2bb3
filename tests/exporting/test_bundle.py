"""Bundles as users meet them, with a detector that reads coloured dots."""

import json
import signal
import subprocess
import sys
import time
from functools import partial

import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.detectors.model import Model
from bbtrain.evaluation.tracking import score_tracking
from bbtrain.exporting.bundle import export_bundle
from bbtrain.filters.registry import build_estimator
from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.own_tables import read_cuboids, read_tracks
from bbtrain.inference.engine import torch_engine
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.tracking.bundle import load_bundle
from bbtrain.runtime.tracking.tracker import Tracker
from support.browser import check_page
from support.markers import ACTOR, FISHEYE, FPS, camera_at, dot_detector, label_at, photograph, write_footage
from support.true_world import CLASSES, SIDES

FRAMES = 36
SIZE_BANK = partial(build_estimator, "size_bank")
ONLY_FOUR_PACKAGES = """
import runpy, sys

class Gate:
    def find_spec(self, name, path=None, target=None):
        allowed = {"numpy", "cv2", "onnxruntime", "yaml", "bbtrain_runtime", *sys.stdlib_module_names}
        if name.partition(".")[0] not in allowed:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, Gate())
sys.path[0] = sys.argv.pop(1)
runpy.run_path(sys.path[0] + "/track.py", run_name="__main__")
"""


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("robot") / "bundle"
    export_bundle(Model(dot_detector(classes=CLASSES[:1])), SIZE_BANK, folder)
    return folder


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    return write_footage(tmp_path_factory.mktemp("footage"), FRAMES)


def script(bundle, **keys):
    return [
        sys.executable,
        "-c",
        ONLY_FOUR_PACKAGES,
        bundle,
        *(f"{key}={value}" for key, value in keys.items()),
    ]


def test_the_script_takes_a_field_of_view_for_its_calibration(bundle, footage, cli, tmp_path):
    write_camera_info(tmp_path / "ideal.yaml", Camera(400, 300, 200 * 3**0.5, 200 * 3**0.5, 199.5, 149.5))
    subprocess.run(script(bundle, **footage | {"camera": "null"}, fov=60, out=tmp_path / "a"), check=True)
    assert (
        cli("track", model=bundle, **footage | {"camera": tmp_path / "ideal.yaml"}, out=tmp_path / "b").code
        == 0
    )
    depths = [read_tracks(tmp_path / name / "tracks.csv").depth for name in "ab"]
    assert len(depths[0]) == FRAMES and depths[0] == pytest.approx(depths[1])


def test_the_script_needs_four_packages_and_tracks_as_the_command_does(bundle, footage, cli, tmp_path):
    keys = footage | {"size": "{quad:1.1}"}
    done = subprocess.run(
        script(bundle, **keys, out=tmp_path / "a", overlay=True), capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "") and "run on CPUExecutionProvider" in done.stdout
    assert cli("track", model=bundle, **keys, out=tmp_path / "b").code == 0

    tracks, detections = read_tracks(tmp_path / "a/tracks.csv"), read_cuboids(tmp_path / "a/detections.csv")
    assert tracks.position == pytest.approx(read_tracks(tmp_path / "b/tracks.csv").position)
    assert tracks.t.tolist() == detections.t.tolist() == pytest.approx(np.arange(FRAMES) / FPS)
    assert set(tracks.track) == set(detections.track) == {0}
    assert np.linalg.norm(tracks.position[0] - ACTOR.path(0)) > 2
    assert np.linalg.norm(tracks.position[-1] - ACTOR.path(tracks.t[-1])) < 0.4 and tracks.observable[-1]
    video = cv2.VideoCapture(str(tmp_path / "a/overlay.mp4"))
    assert np.abs(video.read()[1].astype(int) - photograph(0)).max() > 60
    assert sum(1 for _ in iter(video.grab, False)) == FRAMES - 1


def test_hindsight_mends_the_first_rows_and_keeps_the_last(bundle, footage, cli, tmp_path):
    keys = footage | {"size": 1.1}
    subprocess.run(script(bundle, **keys, smooth=True, out=tmp_path / "script"), check=True)
    assert cli("track", model=bundle, **keys, smooth=True, out=tmp_path / "smooth").code == 0
    assert cli("track", model=bundle, **keys, out=tmp_path / "causal").code == 0
    scripted, smooth, causal = (
        read_tracks(tmp_path / n / "tracks.csv") for n in ("script", "smooth", "causal")
    )
    assert scripted.position == pytest.approx(smooth.position)
    assert smooth.t.tolist() == causal.t.tolist() and smooth.observable.all()
    assert np.linalg.norm(smooth.position - [ACTOR.path(t) for t in smooth.t], axis=1).max() < 0.5
    assert smooth.depth[-1] == pytest.approx(causal.depth[-1], rel=0.01)
    assert smooth.depth_sigma[-1] == pytest.approx(causal.depth_sigma[-1], rel=0.1)


def test_the_script_reads_a_tum_log_as_it_does_a_datasets_frames(bundle, footage, tmp_path):
    for name, poses in {"tum": footage["poses"], "listed": footage["source"].parent / "frames.csv"}.items():
        subprocess.run(script(bundle, **footage | {"poses": poses}, out=tmp_path / name), check=True)
    logged, listed = (read_tracks(tmp_path / name / "tracks.csv").position for name in ("tum", "listed"))
    assert logged == pytest.approx(listed, rel=1e-3, abs=1e-3)


def test_the_bundle_tracks_as_torch_does(bundle, footage, cli, tmp_path):
    cli("track", model=bundle, **footage, out=tmp_path)
    tracker, depths = Tracker(torch_engine(dot_detector(), SIZE_BANK), FISHEYE), []
    for when in np.arange(12) / FPS:
        tracker.update(photograph(when), when, camera_at(when))
        depths.append(tracker.tracks[0].depth)
    assert read_tracks(tmp_path / "tracks.csv").depth[:12] == pytest.approx(depths, rel=1e-2)


@pytest.mark.parametrize(("row", "size"), [(0, SIDES[0] / 2), (1, SIDES[0] * 2)])
def test_eval_and_track_give_the_same_depths(bundle, footage, cli, tmp_path, row, size):
    sequence = Dataset.open(footage["source"].parents[1]).sequence("flight")
    (scored,) = score_tracking(load_bundle(bundle), [sequence]).objects
    keys = footage | {"poses": sequence.folder / "frames.csv", "size": size}
    assert cli("track", model=bundle, **keys, out=tmp_path).code == 0
    assert read_tracks(tmp_path / "tracks.csv").depth == pytest.approx(
        scored.depth["size_bank"][row], rel=1e-6
    )


def test_the_command_reads_any_encoding_and_the_script_says_how_to_convert_it(bundle, footage, cli, tmp_path):
    texts = {name: footage[name].read_text() for name in ("camera", "poses")}
    texts |= {
        "timestamps": "t\n" + "\n".join(map(str, np.arange(FRAMES) / FPS)),
        "mount": "position: [0, 0, 0]",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text, encoding="utf-16")
    keys = footage | {name: tmp_path / name for name in texts} | {"fps": "null", "out": tmp_path / "out"}
    done = subprocess.run(script(bundle, **keys), capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "iconv -f UTF-16" in done.stderr
    assert cli("track", model=bundle, **keys).code == 0


def test_a_broken_frame_a_gap_in_the_poses_and_a_clock_jump_are_warnings(bundle, cli, tmp_path):
    keys = write_footage(tmp_path, 40) | {"fps": None, "timestamps": tmp_path / "stamps.txt"}
    (keys["source"] / "frame5.png").write_bytes(b"no picture")
    np.savetxt(keys["poses"], np.delete(np.loadtxt(keys["poses"]), np.s_[10:22], axis=0))
    np.savetxt(keys["timestamps"], np.r_[:30, 28, 31:40] / FPS)

    done = cli("track", model=bundle, **keys, out=tmp_path / "out")

    assert done.code == 0
    assert all(fault in done.err for fault in ("is broken", "no camera pose", "not later"))
    assert read_tracks(tmp_path / "out/tracks.csv").track.tolist() == [0] * 40


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_rows_written_before_an_interrupt_are_kept(bundle, footage, tmp_path, stop, code):
    (tmp_path / "long").mkdir()
    for index in range(3000):
        (tmp_path / f"long/{index}.png").symlink_to(footage["source"] / "frame0.png")
    table = tmp_path / "out/tracks.csv"
    keys = footage | {"source": tmp_path / "long", "poses": "null", "out": table.parent}
    with subprocess.Popen(script(bundle, **keys), stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (table.exists() and table.read_text().count("\n") > 5):
            time.sleep(0.02)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == code
    assert 5 <= len(read_tracks(table)) < 3000


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fps": None}, "timestamps= or fps="),
        ({"model": "."}, "not a bundle"),
        ({"size": "{bus:3}"}, "classes are quad"),
        ({"clock_offset": 500}, "clock_offset="),
    ],
)
def test_a_mistake_gets_one_line_and_spares_the_last_output(bundle, footage, cli, tmp_path, change, cause):
    keys = {"model": bundle, **footage, "out": tmp_path}
    cli("track", **keys | {"source": footage["source"] / "frame0.png"})
    before = (tmp_path / "tracks.csv").stat().st_mtime_ns

    done = cli("track", **keys | change)

    assert done.code == 1 and cause in done.err.splitlines()[-1]
    assert (tmp_path / "tracks.csv").stat().st_mtime_ns == before


def test_detect_links_a_sequence_and_leaves_photographs_apart(bundle, footage, cli, tmp_path):
    keys = {"model": bundle, "source": footage["source"], "camera": footage["camera"]}
    assert cli("detect", **keys, out=tmp_path / "photos").code == 0
    assert "estimate" in cli("detect", **keys, fps=FPS, out=tmp_path / "linked").out

    photos, linked = (read_cuboids(tmp_path / name / "detections.csv") for name in ("photos", "linked"))
    assert photos.image.tolist() == linked.image.tolist() == [f"frame{i}.png" for i in range(FRAMES)]
    assert set(photos.track) == {-1} and np.isnan(photos.t).all() and set(linked.track) == {0}
    truth = label_at(7 / FPS)
    assert photos.corners[7] == pytest.approx(truth.corners[0], abs=0.5)
    assert photos.position[7] == pytest.approx(truth.position[0] / truth.sides[0, 0], abs=0.15)


def test_eval_scores_a_bundle_and_shows_it(bundle, footage, cli, tmp_path):
    assert cli("eval", model=bundle, data=footage["source"].parents[1], every=6, out=tmp_path).code == 0

    metrics = json.loads((tmp_path / "metrics.json").read_text())
    detection, estimators = metrics["detection"], metrics["tracking"]["estimators"]
    assert (detection["objects"], detection["precision"], detection["recall"]) == (6, 1, 1)
    assert detection["corner_error"] < 0.01
    assert estimators["fixed_size"]["half"]["nide"] == pytest.approx(0.5, abs=0.05)
    assert estimators["fixed_size"]["twice"]["nide"] == pytest.approx(1, abs=0.1)
    assert max(figures["nide"] for figures in estimators["size_bank"].values()) < 0.4
    assert "Largest corner errors" in check_page(tmp_path / "report.html")
