"""What makes tracks for fine-tuning cheap and varied."""

import numpy as np
import pytest

from bbtrain.runtime.geometry.cuboid import apparent_size
from bbtrain.simulation.simulate import plan
from support.scenes import scene_named


@pytest.mark.parametrize("seed", range(3))
def test_a_cropped_scene_shows_the_same_flight_at_the_same_size_in_a_smaller_frame(seed):
    scenes = (
        scene_named("drones", cropped=cropped, seconds=4, distorted=0, test=1) for cropped in (False, True)
    )
    (whole, *_), (small, *_, test) = ([job.stage() for job in plan(scene, seed)] for scene in scenes)
    before, after = (layout.corners_of(layout.targets[0]) for layout in (whole, small))
    assert small.camera.width <= 224 and small.camera.contains(after).all()
    assert test.camera.width == whole.camera.width
    np.testing.assert_allclose(
        small.world_from_camera[:, :3, 3], whole.world_from_camera[:, :3, 3], atol=1e-6
    )
    assert np.median(apparent_size(after) / apparent_size(before)) == pytest.approx(1, abs=0.15)


def test_hovers_and_straight_flights_have_no_acceleration():
    layouts = [job.stage() for job in plan(scene_named("drones", hovers=1, seconds=4, train=8), 0)]
    paths = np.array([layout.targets[0].motion(layout.times)[:, :3, 3] for layout in layouts])
    assert np.abs(np.diff(paths, 2, axis=1)).max() < 1e-8
    assert 0 < np.count_nonzero(np.ptp(paths, axis=1).any(-1)) < 8


def test_only_the_test_split_replays_the_test_flights(tmp_path):
    rows = np.c_[np.arange(100) / 10, np.zeros((100, 6)), np.ones(100)]
    for name in ("seen/a", "seen/b", "seen/c", "unseen/d", "unseen/e"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.savetxt(tmp_path / f"{name}.txt", rows)
    scene = scene_named("drones", test_flights=str(tmp_path / "unseen"), seconds=2, val=1, test=1)
    stems = {
        job.split: {path.stem for path in job.flights} for job in plan(scene, 0, flights=tmp_path / "seen")
    }
    assert stems == {"train": {"a", "c"}, "val": {"b"}, "test": {"d", "e"}}
