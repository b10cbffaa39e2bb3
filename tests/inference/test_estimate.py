import numpy as np
import pytest

from bbtrain.formats.calibrations import write_camera_info
from bbtrain.formats.own_tables import read_tracks, write_cuboids
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.io.cuboid_table import Cuboids
from support.scenarios import drone
from support.synthetic import CAMERA

FLIGHT = drone(100)


@pytest.fixture
def run(cli, tmp_path):
    corners = UNIT_CORNERS * FLIGHT.sides @ FLIGHT.rotation.transpose(0, 2, 1) + FLIGHT.position[:, None]
    pixels = CAMERA.project(corners @ LEVEL_ALONG_X[:3, :3]) + np.random.default_rng(0).normal(
        size=(100, 8, 2)
    )
    whole = Cuboids.of(pixels, t=FLIGHT.times, track=7, sides=FLIGHT.sides)
    early = Cuboids.of(pixels[:40], t=1.7e9 + FLIGHT.times[:40], track=2, sides=FLIGHT.sides)
    untracked = Cuboids.of(pixels[:1], t=0.0, sides=FLIGHT.sides)
    write_cuboids(tmp_path / "detections.csv", Cuboids.concatenate([whole, early, untracked])[::-1])
    write_camera_info(tmp_path / "camera.yaml", CAMERA)
    files = {
        "detections": tmp_path / "detections.csv",
        "camera": tmp_path / "camera.yaml",
        "out": tmp_path / "out",
    }
    return lambda **keys: cli("estimate", **files, motion="multicopter", **keys)


def test_rows_in_any_order_give_causal_metric_tracks_on_any_clock(run, tmp_path):
    assert run(size=0.6).code == 0
    tracks = read_tracks(tmp_path / "out/tracks.csv")
    whole, early = tracks[tracks.track == 7], tracks[tracks.track == 2]
    assert len(tracks) == 140
    np.testing.assert_allclose(whole.position[-1], FLIGHT.position[-1], atol=0.4)
    np.testing.assert_allclose(early.depth, whole.depth[:40], rtol=1e-3)
    assert "Track" in (tmp_path / "out/report.html").read_text()


def test_hindsight_gives_every_row_the_last_size_and_its_uncertainty(run, tmp_path):
    def whole(**keys):
        assert run(size=0.6, **keys).code == 0
        tracks = read_tracks(tmp_path / "out/tracks.csv")
        return tracks[tracks.track == 7]

    causal, smooth = whole(), whole(smooth=True)
    assert causal.depth[0] > 1.8 * FLIGHT.depth[0] and not causal.observable[0]
    np.testing.assert_allclose(smooth.depth, FLIGHT.depth, rtol=0.08)
    np.testing.assert_allclose(smooth.sides[:, 0], causal.sides[-1, 0], rtol=0.01)
    assert smooth.depth_sigma[-1] == pytest.approx(causal.depth_sigma[-1], rel=0.1)
    assert smooth.observable.all() and "hindsight" in (tmp_path / "out/report.html").read_text()


def test_rows_say_what_their_size_rests_on(run, tmp_path):
    def sources(**keys):
        done = run(**keys)
        tracks = read_tracks(tmp_path / "out/tracks.csv")
        return done.out, tracks.size_from[tracks.track == 7][[0, -1]].tolist()

    said, guessed = sources(size=0.6)
    assert "starts at 0.6 m ± 70%, from size=" in said and guessed == ["guess", "motion"]
    assert sources(size=0.3, size_spread=0.03)[1] == ["given", "given"]


def test_a_users_class_serves_as_the_estimator(run, tmp_path):
    config = tmp_path / "mine.yaml"
    config.write_text("name: custom\nnoise: {acceleration: 5}\n")
    own = {"estimator.class_path": "bbtrain.filters.baselines.FixedSize"}
    assert run(size=0.6, estimator=config, **own).code == 0
    np.testing.assert_allclose(read_tracks(tmp_path / "out/tracks.csv").sides[:, 0], 0.6)


@pytest.mark.parametrize(
    ("keys", "named"),
    [({}, "size="), ({"size": -1}, "size="), ({"size": 1, "estimator.noise": "{jerks:1}"}, "jerks")],
)
def test_bad_keys_are_named(run, tmp_path, keys, named):
    done = run(**keys)
    assert done.code != 0
    assert named in done.err
    assert not (tmp_path / "out").exists()
