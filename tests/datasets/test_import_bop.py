import json
import shutil

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.datasets.dataset import Dataset
from bbtrain.runtime.geometry.cuboid import UNIT_CORNERS

LOW, SIZE = np.array([-10.0, -20, 0]), np.array([60.0, 50, 40])
TURN, SHIFT = Rotation.from_rotvec([0.3, -0.8, 0.5]), np.array([20.0, -10, 700])
MATRICES = [np.array([[100.0, 0, cx], [0, 100, 24], [0, 0, 1]]) for cx in (32, 30, 32)]


def turn_about(axis, degrees):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler(axis, degrees, degrees=True).as_matrix()
    return matrix.ravel().tolist()


SYMMETRIES = [
    {},
    {"symmetries_discrete": [turn_about("z", 180)]},
    {"symmetries_discrete": [turn_about("z", angle) for angle in (90, 180, 270)]},
    {"symmetries_continuous": [{"axis": [0, 0, 1], "offset": [0, 0, 0]}]},
    {"symmetries_discrete": [turn_about("x", 180)]},
]


def edit(path, change):
    path.write_text(json.dumps({key: change(value) for key, value in json.loads(path.read_text()).items()}))


@pytest.fixture
def bop(tmp_path):
    """Five objects in each of three images; the first is nearly hidden in image 0."""
    box = {
        f"{key}_{a}": v
        for key, row in (("min", LOW), ("size", SIZE))
        for a, v in zip("xyz", row, strict=True)
    }
    root, scene = tmp_path / "bop", tmp_path / "bop/train_pbr/000002"
    (root / "models").mkdir(parents=True)
    (root / "models/models_info.json").write_text(
        json.dumps({i + 1: box | s for i, s in enumerate(SYMMETRIES)})
    )
    (scene / "rgb").mkdir(parents=True)
    pose = {"cam_R_m2c": TURN.as_matrix().ravel().tolist(), "cam_t_m2c": SHIFT.tolist()}
    files = {
        "gt": {k: [pose | {"obj_id": i + 1} for i in range(5)] for k in range(3)},
        "gt_info": {k: [{"visib_fract": 0.9 if i or k else 0.05} for i in range(5)] for k in range(3)},
        "camera": {k: {"cam_K": matrix.ravel().tolist()} for k, matrix in enumerate(MATRICES)},
    }
    for name, content in files.items():
        (scene / f"scene_{name}.json").write_text(json.dumps(content))
    for k in range(3):
        cv2.imwrite(str(scene / f"rgb/{k:06d}.png"), np.zeros((48, 64, 3), np.uint8))
    shutil.copytree(scene, root / "test/000002")
    return root


def test_corners_are_opencvs_projection_of_the_models_box_by_each_images_camera(cli, bop, tmp_path):
    done = cli("import", format="bop", source=bop, out=tmp_path / "out")
    dataset = Dataset.open(tmp_path / "out")
    assert [kind.symmetry for kind in dataset.classes.values()] == [1, 2, 4, 4, 1]
    assert "obj_000005 has a symmetry about another axis" in done.err
    assert [len(sequence) for sequence in dataset.split("test")] == [2, 1]
    for sequence in dataset.split("train"):
        for frame, name in enumerate(sequence.images):
            k, labels, points = int(name[:6]), sequence.labels_in(frame), LOW + (UNIT_CORNERS + 0.5) * SIZE
            expected = cv2.projectPoints(points, TURN.as_rotvec(), SHIFT, MATRICES[k], None)[0][:, 0]
            np.testing.assert_allclose(labels.corners[0], expected, atol=1e-3)
            np.testing.assert_allclose(labels.position[0], (TURN.apply(LOW + SIZE / 2) + SHIFT) / 1000)
            np.testing.assert_allclose(labels.sides[0], SIZE / 1000)
            np.testing.assert_array_equal(sequence.camera.matrix, MATRICES[k])
            assert (len(labels), len(sequence.ignore_in(frame))) == ((5, 0) if k else (4, 1))


def test_one_split_folder_with_chosen_classes_and_images(cli, bop, tmp_path):
    keys = {
        "classes": {"obj_000002": "cup"},
        "exclude": ["000002/000001"],
        "val": ["2/2"],
        "motion": "multicopter",
    }
    cli("import", format="bop", source=bop / "train_pbr", out=tmp_path / "out", **keys)
    dataset = Dataset.open(tmp_path / "out")
    assert [(kind.name, kind.symmetry, kind.motion) for kind in dataset.classes.values()] == [
        ("cup", 2, "multicopter")
    ]
    images = {split: [s.images.tolist() for s in dataset.split(split)] for split in dataset.splits}
    assert images == {"train": [["000000.png"]], "val": [["000002.png"]]}
    assert len(dataset.split("train")[0].ignore_boxes) == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"classes": "duck"}, "no class duck"),
        ({"exclude": "000009"}, "exclude=000009 names no sequence"),
        ({"val": "*", "test": "2"}, "both val= and test="),
        ({"symmetry": 3}, "1, 2 or 4"),
        ({"symmetry": {"duck": 2}}, "names duck"),
        ({"format": "kitti_object"}, "no folder image_2"),
    ],
)
def test_a_wrong_key_is_named_and_nothing_is_written(cli, bop, tmp_path, keys, message):
    done = cli("import", **{"format": "bop", "source": bop, "out": tmp_path / "out"} | keys)
    assert done.code and message in done.err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("test/000002/scene_gt.json", '{"0": [{"obj_id": 1}]}'),
        ("test/000002/scene_camera.json", "{"),
        ("test/000002/rgb/000001.png", "not a picture"),
        ("models/models_info.json", '{"1": {}}'),
    ],
)
def test_a_damaged_source_is_named(cli, bop, tmp_path, file, content):
    (bop / file).write_text(content)
    done = cli("import", format="bop", source=bop, out=tmp_path / "out")
    assert done.code and str((bop / file).parent) in done.err.splitlines()[-1]


@pytest.mark.parametrize("boxes", [True, False])
@pytest.mark.parametrize(("models", "poses"), [("mm", "mm"), ("m", "mm"), ("mm", "m"), ("m", "m")])
def test_lengths_in_metres_are_told_from_their_sizes(cli, bop, tmp_path, models, poses, boxes):
    scene, scales = bop / "test/000002", {"mm": 1, "m": 1e-3}
    edit(
        bop / "models/models_info.json",
        lambda model: {k: v * scales[models] for k, v in model.items() if "sym" not in k},
    )
    edit(
        scene / "scene_gt.json",
        lambda own: [each | {"cam_t_m2c": list(SHIFT * scales[poses])} for each in own],
    )
    edit(
        scene / "scene_gt_info.json",
        lambda own: [each | ({"bbox_obj": [30, 18, 11, 10]} if boxes else {}) for each in own],
    )
    done = cli("import", format="bop", source=scene, out=tmp_path / "out")
    labels = Dataset.open(tmp_path / "out").split("test")[0].labels
    np.testing.assert_allclose(labels.sides[0], SIZE / 1000)
    np.testing.assert_allclose(labels.position[0], (TURN.apply(LOW + SIZE / 2) + SHIFT) / 1000)
    assert done.err.count("warning") == done.err.count("unit=mm") == ("m" in (models, poses))
    done = cli("import", format="bop", source=scene, out=tmp_path / "given", unit=models)
    assert ("not where their bounding box is" in done.err) == (boxes and (models, poses) == ("m", "mm"))


@pytest.mark.parametrize("folder", ["rgb_cam1", "cam1"])
def test_each_sensor_may_have_files_of_its_own(cli, bop, tmp_path, folder):
    scene = bop / "test/000002"
    shutil.copytree(scene / "rgb", scene / folder)
    for path in list(scene.glob("*.json")):
        shutil.copy(path, path.with_stem(f"{path.stem}_cam1"))
    cli("import", format="bop", source=scene, out=tmp_path / "out")
    dataset = Dataset.open(tmp_path / "out")
    own, plain = (dataset.sequence(name).labels for name in ("test_000002_cam1_1", "test_000002_1"))
    assert len(own) == 9
    np.testing.assert_array_equal(own.corners, plain.corners)
