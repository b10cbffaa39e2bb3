import json

import numpy as np
import pytest

from bbtrain.formats.own_tables import read_tracks, write_cuboids, write_tracks
from bbtrain.formats.text_file import write_yaml
from bbtrain.runtime.geometry.rigid import pose_to_mapping
from bbtrain.runtime.io.track_table import Tracks
from support.lab import write_log
from support.outdoors import (
    CAMERA,
    FRAME_TIMES,
    LOG_TIMES,
    OFFSET,
    ORIGIN,
    TRIPOD,
    detections_of,
    flight,
    write_gpx,
)

EYE = TRIPOD[:3, 3]


def scaled_track(motion, factor, number=0, rows=slice(None)):
    """As a filter sees a flight if its size is wrong by `factor`."""
    before, now, after = (motion(FRAME_TIMES + OFFSET + step)[:, :3, 3] - EYE for step in (-0.01, 0, 0.01))
    depth, velocity = np.linalg.norm(now, axis=1), factor * (after - before) / 0.02
    columns = {
        "depth": factor * depth,
        "depth_sigma": 0.15 * depth,
        "sides": factor * 0.5,
        "velocity": velocity,
    }
    return Tracks.of(EYE + factor * now, t=FRAME_TIMES, track=number, **columns)[rows]


@pytest.fixture
def score(tmp_path, cli):
    def run(tracks, **keys):
        write_tracks(tmp_path / "tracks.csv", tracks)
        done = cli("score", tracks=tmp_path / "tracks.csv", **keys, out=tmp_path / "out")
        return done if done.code else json.loads((tmp_path / "out/metrics.json").read_text())

    return run


@pytest.fixture
def mount(tmp_path):
    write_yaml(
        tmp_path / "mount.yaml",
        {"pose": pose_to_mapping(TRIPOD), "clock_offset": OFFSET, "origin": [*ORIGIN]},
    )
    return tmp_path / "mount.yaml"


def test_a_broken_track_of_the_wrong_size_is_paired_and_a_nearer_stranger_is_not(tmp_path, score, mount):
    log = write_gpx(tmp_path / "log.gpx", LOG_TIMES, flight(0)(LOG_TIMES)[:, :3, 3])
    parts = [scaled_track(flight(0), 1.2, 4, slice(100)), scaled_track(flight(0), 2, 7, slice(100, None))]
    figures = score(
        Tracks.concatenate([*parts, scaled_track(flight(1), 1)]), truth=log, mount=mount, size=0.5
    )
    assert figures["bodies"]["body"]["tracks"] == [4, 7] and figures["unpaired_tracks"] == 1
    expected = {"nide": 2.2 / 3, "size_error": 2.2 / 3, "within_one_sigma": 0, "within_two_sigma": 1 / 3}
    assert {key: figures[key] for key in expected} == pytest.approx(expected, abs=2e-3)
    lags = np.vstack([parts[0].velocity / 6, parts[1].velocity / 2])
    assert figures["velocity_rmse_m_s"] == pytest.approx(np.mean(np.sum(lags**2, axis=1)) ** 0.5, rel=0.01)


def test_the_position_error_is_evos_and_a_still_camera_need_not_be_given(tmp_path, score, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # evo writes its settings there.
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    times = OFFSET + np.arange(-1, 25, 0.05)
    write_log(tmp_path / "truth.txt", times, flight(0)(times))
    tracks = scaled_track(flight(0), 1.1)
    tracks.position += np.random.default_rng(0).normal(0, 0.03, tracks.position.shape)
    figures = score(tracks, truth=tmp_path / "truth.txt", clock_offset=OFFSET)
    np.savetxt(
        tmp_path / "found.txt", np.c_[tracks.t + OFFSET, tracks.position, np.tile([0, 0, 0, 1], (300, 1))]
    )
    error = metrics.APE(metrics.PoseRelation.translation_part)
    error.process_data(
        sync.associate_trajectories(
            *(read_tum_trajectory_file(tmp_path / f"{name}.txt") for name in ("truth", "found"))
        )
    )
    theirs = error.get_all_statistics()
    assert figures["paired_rows"] == len(error.error) == 250
    assert [figures["position_rmse_m"], figures["position_median_m"]] == pytest.approx(
        [theirs["rmse"], theirs["median"]], rel=1e-5
    )
    assert figures["nide"] == pytest.approx(0.1, abs=0.005) and figures["size_error"] is None


def test_clocks_that_do_not_overlap_are_named(tmp_path, score):
    write_log(tmp_path / "truth.txt", LOG_TIMES, flight(0)(LOG_TIMES))
    done = score(scaled_track(flight(0), 1), truth=tmp_path / "truth.txt")
    assert done.code == 1 and "give clock_offset=" in done.err and not (tmp_path / "out").exists()


def test_a_field_of_view_estimates_as_its_calibration_does_and_labels_serve_as_truth(
    tmp_path, cli, score, mount
):
    seen = detections_of(flight(0), noise=0, times=FRAME_TIMES[:10])
    write_cuboids(tmp_path / "seen.csv", seen)
    keys = {"detections": tmp_path / "seen.csv", "mount": mount, "size": 0.5, "estimator": "fixed_size"}
    assert "either camera=" in cli("estimate", **keys, out=tmp_path / "tracked").err
    assert cli("estimate", **keys, fov=CAMERA.fov, out=tmp_path / "tracked").code == 0
    seen.position, seen.sides = seen.position / 2, seen.sides / 2
    write_cuboids(tmp_path / "labels.csv", seen)
    figures = score(read_tracks(tmp_path / "tracked/tracks.csv"), truth=tmp_path / "labels.csv", mount=mount)
    assert figures["nide"] < 0.01 and figures["size_error"] < 1e-3
