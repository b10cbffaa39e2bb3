import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.own_tables import read_cuboids
from bbtrain.simulation.disturbances import DRAG, in_wind, taking_off
from bbtrain.simulation.motion import GRAVITY, Wave, flight_motion
from bbtrain.simulation.simulate import plan
from support.scenes import scene_named

TIMES = np.arange(0, 12, 0.02)


def flight(seed, reach):
    rng = np.random.default_rng(seed)
    return rng, flight_motion(rng, np.zeros(3), Wave.random(rng, [reach, reach, 0.3 * reach], 1.0))


@pytest.mark.parametrize("seed", range(3))
def test_a_hover_leans_into_the_wind_by_its_drag(seed):
    rng, calm = flight(seed, 0)
    poses = in_wind(rng, calm, 5, 200)(np.arange(0, 200, 0.5))
    assert not poses[:, :3, 3].any()
    lean = poses[:, :2, 2] / poses[:, 2:3, 2] * GRAVITY[2] / DRAG
    assert np.linalg.norm(lean.mean(0)) == pytest.approx(5, rel=0.1)
    assert lean.std(0) == pytest.approx(1.25, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_a_take_off_rests_askew_and_then_flies_along_its_thrust(seed):
    rng, calm = flight(seed, 1)
    poses = taking_off(rng, calm, 1.0, 12)(TIMES)
    position, axis = poses[:, :3, 3], poses[:, :3, 2]
    assert np.ptp(poses[:50], axis=0).max() == 0 and axis[0, 2] < np.cos(0.005)
    assert position[0] == pytest.approx(calm(TIMES[:1])[0, :3, 3] - [0, 0, 1])
    velocity = np.gradient(position, TIMES, axis=0)
    thrust = np.gradient(velocity, TIMES, axis=0) + 0.25 * velocity + GRAVITY
    astray = np.linalg.norm(np.cross(thrust, axis), axis=1) / np.linalg.norm(thrust, axis=1)
    assert astray[velocity.any(1)][50:-2].max() < 0.04


def test_a_scenes_wind_tilts_its_drones_and_moves_nothing():
    calm, windy = (plan(scene_named("drones", wind=wind, seconds=2), 0)[0].stage() for wind in (0, 6))
    before, after = (layout.targets[0].motion(layout.times) for layout in (calm, windy))
    assert (before[:, :3, 3] == after[:, :3, 3]).all()
    assert np.linalg.norm(before[:, :3, 2] - after[:, :3, 2], axis=1).min() > 0.05


def test_a_scenes_take_off_starts_at_rest():
    layout = plan(scene_named("drones", takeoffs=1, seconds=6), 0)[0].stage()
    path = layout.targets[0].motion(layout.times)[:, :3, 3]
    assert not np.ptp(path[:15], axis=0).any() and np.ptp(path, axis=0).min() > 0.05


def test_pose_jitter_shifts_the_labels_and_not_the_truth(cli, tmp_path):
    keys = {"train": 1, "val": 0, "test": 0, "seconds": 2, "fps": 10, "moving_camera": 1, "dropouts": 0}
    errors = []
    for jitter in (0, 0.005):
        scene = {f"scene.{key}": value for key, value in (keys | {"pose_jitter": jitter}).items()}
        assert cli("simulate", out=tmp_path / "takes", **scene).code == 0
        assert cli("label", recording=tmp_path / "takes", out=tmp_path / "data").code == 0
        (sequence,), (truth,) = (
            Dataset.open(tmp_path / "data").split("train"),
            tmp_path.glob("takes/*/truth.csv"),
        )
        errors.append(np.abs(sequence.labels.corners - read_cuboids(truth).corners).mean())
    assert errors[0] < 0.3 < 1 < errors[1]
