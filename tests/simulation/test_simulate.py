import cv2
import numpy as np
import pytest

from bbtrain.datasets.dataset import Dataset
from bbtrain.formats.own_tables import read_cuboids
from bbtrain.formats.pose_logs.reader import write_tum
from bbtrain.runtime.geometry.cuboid import bounding_boxes
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.simulation import simulate as simulation
from bbtrain.simulation.motion import Wave, flight_motion
from bbtrain.simulation.simulate import plan, simulate
from bbtrain.simulation.splits import SPLITS, partition
from support.scenes import scene_named

TINY = {"scene.train": 1, "scene.val": 0, "scene.test": 0, "scene.seconds": 1, "scene.fps": 4}


@pytest.fixture
def grey_photographs(tmp_path):
    folder = tmp_path / "photographs"
    folder.mkdir()
    for index in range(6):
        cv2.imwrite(str(folder / f"wall_{index}.png"), np.full((40, 60, 3), 128, np.uint8))
    return folder


@pytest.fixture
def flights(tmp_path):
    folder, rng, times = tmp_path / "flights", np.random.default_rng(0), np.arange(0, 3, 0.02)
    folder.mkdir()
    for name in ("big_a", "big_b", "big_c", "small_a", "small_b", "small_c"):
        poses = flight_motion(rng, np.zeros(3), Wave.random(rng, [1, 1, 0.3], 1.5))(times)
        write_tum(folder / f"{name}.txt", Trajectory.from_poses(times, poses))
    (folder / "LICENSE.txt").write_text("Not a flight.")
    return folder


@pytest.mark.parametrize("name", ["drones", "cars", "drone_looks", "car_looks", "crossing"])
def test_labels_made_from_the_recordings_match_their_truth(cli, tmp_path, name):
    keys = TINY | {"scene.test": 1, "scene.fps": 8, "scene.moving_camera": 0.7, "scene.distorted": 0.7}
    keys |= {"scene.dropouts": 0, "scene.crowding": 0}  # What is lost or hidden is rightly left unlabelled.
    assert cli("simulate", scene=name, out=tmp_path / "takes", **keys).code == 0
    labelled = cli("label", recording=tmp_path / "takes", out=tmp_path / "data")
    assert labelled.code == 0 and "warning" not in labelled.err
    dataset = Dataset.open(tmp_path / "data")
    assert dataset.splits["test"] == [f"{name}_test_0000"]
    (kind,) = dataset.classes.values()
    assert (kind.name, kind.symmetry) == (("Car", 1) if "car" in name else ("drone", 4))
    for sequence in dataset.split("train") + dataset.split("test"):
        truth, labels = read_cuboids(tmp_path / "takes" / sequence.name / "truth.csv"), sequence.labels
        assert len(sequence) == 8 and len(labels) > 0.9 * len(truth)
        truth = truth[sequence.label_frames * (truth.track.max() + 1) + labels.track]
        np.testing.assert_allclose(labels.t, truth.t, atol=1e-3)
        np.testing.assert_allclose(labels.corners, truth.corners, atol=1)
        np.testing.assert_allclose(labels.sides, truth.sides, rtol=1e-4)


def test_labels_sit_on_the_drone_in_the_stored_frames(cli, tmp_path, grey_photographs):
    scene = scene_named("drones", train=3, seconds=2, fps=6, distorted=1, moving_camera=1, apparent_size=90)
    simulate(scene, tmp_path / "takes", backgrounds=grey_photographs)
    cli("label", recording=tmp_path / "takes", out=tmp_path / "data")
    sequences = Dataset.open(tmp_path / "data").split("train")
    plain = [each for each in sequences if (tmp_path / "takes" / each.name / "sources.txt").read_text()]
    assert plain
    for sequence in plain:
        for frame in range(len(sequence)):
            image = sequence.read_image(frame).astype(int)
            drone = np.argwhere(np.abs(image - np.median(image[::8, ::8], axis=(0, 1))).max(-1) > 35)[:, ::-1]
            (box,) = bounding_boxes(sequence.labels_in(frame).corners)
            assert ((drone > box[:2] - 2) & (drone < box[2:] + 2)).all()
            assert np.ptp(drone[:, 0]) > 0.4 * (box[2] - box[0])


def test_frames_in_a_mocap_dropout_are_not_labelled(cli, tmp_path):
    simulate(scene_named("drones", seconds=3, fps=10, dropouts=60, moving_camera=0), tmp_path / "takes")
    cli("label", recording=tmp_path / "takes", out=tmp_path / "data")
    assert 5 < len(Dataset.open(tmp_path / "data").split("train")[0].labels) < 30


def test_no_split_shares_a_source_with_another_in_any_scene_or_seed(tmp_path, grey_photographs, flights):
    used, shapes = {split: set() for split in SPLITS}, []
    for seed, name in enumerate(["drones", "drone_looks"]):
        scene = scene_named(name, train=2, val=2, test=2, seconds=1, fps=3, width=160, height=90, targets=1)
        for folder in simulate(scene, tmp_path / name, seed, grey_photographs, flights):
            used[folder.name.split("_")[-2]].update((folder / "sources.txt").read_text().split())
            length, width, height = read_cuboids(folder / "truth.csv").sides[0]
            shapes.append((round(width / length, 4), round(height / length, 4)))
    assert sum(map(len, used.values())) == len(set.union(*used.values()))
    assert all({name.split("_")[0] for name in names} == {"big", "small", "wall"} for names in used.values())
    assert len(set(shapes)) == len(shapes)


def test_files_without_families_still_reach_every_split(tmp_path):
    files = [tmp_path / f"{name}.jpg" for name in ("beach", "alps", "city", "dune")]
    assert all(partition(files).values()) and partition(files) == partition(files[::-1])


def test_real_flights_of_each_vehicle_reach_every_split(shared):
    for job in plan(scene_named("drones", val=1, test=1), 0, flights=shared / "data/flights"):
        assert {path.name.split("_")[0] for path in job.flights} == {"euroc", "nanobench", "neurobem"}


def test_a_recording_depends_on_the_seed_but_not_on_its_company_or_the_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "FRAMES_PER_WORKER", 1)

    def first_recording(name, seed, count, workers):
        scene = scene_named("drones", train=count, seconds=1, fps=4, width=160, height=90)
        folder = simulate(scene, tmp_path / name, seed, workers=workers)[0]
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    alone = first_recording("alone", 0, 1, 1)
    assert alone == first_recording("together", 0, 2, 2)
    assert alone["video.mp4"] != first_recording("other", 1, 1, 1)["video.mp4"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"scene.fps": 0}, "scene.fps"),
        ({"scene.train": 0}, "no recording"),
        ({"scene.width": 641}, "even"),
        ({"scene.apparent_size": [90, 30]}, "scene.apparent_size"),
        ({"scene.staging": "crossing", "scene.vehicle": "car"}, "for drones"),
        ({"seed": -1}, "seed"),
        ({"backgrounds": "nowhere"}, "nowhere"),
        ({"flights": "nowhere"}, "nowhere"),
    ],
)
def test_bad_settings_get_one_line_and_leave_nothing(cli, tmp_path, keys, words):
    outcome = cli("simulate", out=tmp_path / "takes", **TINY | keys)
    assert outcome.code == 1 and words in outcome.err and outcome.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_range_may_be_one_number(cli, tmp_path):
    assert cli("simulate", out=tmp_path / "takes", **TINY | {"scene.length": 0.4}).code == 0
    np.testing.assert_allclose(read_cuboids(tmp_path / "takes/drones_train_0000/truth.csv").sides[:, 0], 0.4)


def test_a_flight_in_millimetres_is_refused(cli, tmp_path, flights):
    np.savetxt(flights / "big_a.txt", np.loadtxt(flights / "big_a.txt") * [1, 1e3, 1e3, 1e3, 1, 1, 1, 1])
    outcome = cli("simulate", flights=flights, out=tmp_path / "takes", **TINY)
    assert outcome.code == 1 and "big_a.txt" in outcome.err and "millimetres" in outcome.err


def test_flights_shorter_than_a_recording_are_refused(cli, tmp_path, flights):
    outcome = cli("simulate", flights=flights, out=tmp_path / "takes")
    assert outcome.code == 1 and "shorten scene.seconds" in outcome.err
