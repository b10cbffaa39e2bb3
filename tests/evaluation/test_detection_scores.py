import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bbtrain.evaluation.detection import Cases, DetectionScores, compare
from bbtrain.formats.own_tables import Boxes
from bbtrain.runtime.geometry.cuboid import apparent_size, cuboid_corners
from bbtrain.runtime.geometry.rigid import pose_from
from bbtrain.runtime.io.cuboid_table import Cuboids
from support.true_world import CAMERA

SHAPE, NOTHING_IGNORED = (480, 640, 3), np.zeros((0, 4))
ATTITUDE = Rotation.from_euler("xz", [2.0, 0.4])


def cuboid(position=(0, 0, 4), sides=(0.5, 0.4, 0.2), turn=(0, 0, 0), score=None):
    """A label or, with a score, a detection. `turn` is in degrees about the object's own axes."""
    quaternion = (ATTITUDE * Rotation.from_rotvec(turn, degrees=True)).as_quat()
    corners = CAMERA.project(cuboid_corners(pose_from(position, quaternion), np.array(sides)))
    unit = 1 if score is None else sides[0]
    metric = {"sides": np.divide(sides, unit), "position": np.divide(position, unit)}
    return Cuboids.of(corners, classes="quad", score=score, quaternion=quaternion, sigma=1.0, **metric)


def figures(labels, found, symmetry=1, ignore=NOTHING_IGNORED):
    labels, found = Cuboids.concatenate(labels), Cuboids.concatenate(found)
    return compare(labels, found, ignore, {"quad": symmetry}, SHAPE).figures()


def test_known_errors_are_measured():
    label, shifted = cuboid(), cuboid(score=1)
    shifted.corners += [3, 4]
    assert figures([label], [shifted])["corner_error"] == pytest.approx(5 / apparent_size(label.corners[0]))
    assert figures([label], [cuboid((0, 0, 4.2), score=1)])["normalised_depth_error"] == pytest.approx(0.05)
    for turn, thrust in [((0, 0, 7), 0), ((7, 0, 0), 7)]:
        turned = figures([label], [cuboid(turn=turn, score=1)])
        assert (turned["attitude_error_deg"], turned["thrust_error_deg"]) == pytest.approx(
            (7, thrust), abs=1e-5
        )


@pytest.mark.parametrize(
    ("symmetry", "degrees", "equal"), [(1, 180, 0), (2, 180, 1), (2, 90, 0), (4, 90, 1), (4, 270, 1)]
)
def test_only_equal_views_are_free_of_error(symmetry, degrees, equal):
    sides = (0.4, 0.5, 0.2) if degrees % 180 else (0.5, 0.4, 0.2)
    result = figures([cuboid()], [cuboid(sides=sides, turn=(0, 0, degrees), score=1)], symmetry)
    errors = [result[name] for name in ("corner_error", "attitude_error_deg", "normalised_depth_error")]
    assert result["recall"] == 1
    assert errors == pytest.approx([0, 0, 0], abs=1e-6) if equal else min(errors[:2]) > 0.1


def test_repeats_and_strays_are_false_unless_ignored():
    labels = [cuboid(), cuboid((1, 1, 4))]
    found = [cuboid(score=0.5), cuboid((0.02, 0, 4), score=0.9), cuboid((-2, 0, 4), score=0.7)]
    plain, lenient = (figures(labels, found, ignore=np.array([[0, 0, right, 480]])) for right in (1, 150))

    assert (plain["precision"], plain["recall"], plain["within_10_percent"]) == (1 / 3, 0.5, 0.5)
    assert plain["corner_error"] > 0.01  # The surer detection took the label.
    assert (lenient["precision"], lenient["false_detections"]) == (0.5, 1)


def test_a_label_with_three_corners_and_no_pose_is_scored_on_what_it_has():
    corners = cuboid().corners
    corners[0, 3:] = np.nan
    unusable = Cuboids.of(corners * np.nan, classes="quad")
    result = figures([Cuboids.of(corners, classes="quad"), unusable], [cuboid(score=1)])

    assert (result["objects"], result["recall"], result["corner_error"]) == (1, 1, 0)
    assert result["attitude_error_deg"] is None and result["normalised_depth_error"] is None


def test_honest_laplace_sigmas_cover_what_is_due_in_every_size_bin():
    rng, parts = np.random.default_rng(0), []
    for distance in [3] * 100 + [20] * 100:
        found = cuboid((0, 0, distance), score=1)
        found.sigma *= 0.2
        found.corners += rng.laplace(0, found.sigma / np.sqrt(2))
        parts.append(compare(cuboid((0, 0, distance)), found, NOTHING_IGNORED, {"quad": 1}, SHAPE))
    summary = DetectionScores([], Cases.concatenate(parts)).summary()

    assert list(summary["by_size_px"]) == ["12-24", "96-192"] and summary["from_24_px"]["objects"] == 100
    for part in summary["by_size_px"].values():
        assert (part["within_one_sigma"], part["within_two_sigma"]) == pytest.approx((0.757, 0.941), abs=0.03)


def test_an_empty_frame_defines_no_figure():
    assert set(figures([], []).values()) == {0, None}


def test_a_loose_box_is_found_once_by_a_detection_in_its_middle_and_measures_nothing():
    inside, again, elsewhere = cuboid(score=0.9), cuboid(score=0.5), cuboid((1, 0, 4), score=0.7)
    middle = inside.corners[0].mean(0)
    boxes = Boxes.of([[*middle - 90, *middle + 90], [0, 0, 30, 30]], classes="quad")
    found = Cuboids.concatenate([inside, again, elsewhere])
    cases = compare(Cuboids.empty(), found, NOTHING_IGNORED, {"quad": 1}, SHAPE, boxes)
    scored = cases.figures()
    assert (scored["recall"], scored["false_detections"]) == (0.5, 2)
    assert scored["corner_error"] is None and scored["within_10_percent"] is None
    assert cases.above(0.95).figures()["recall"] == 0 and cases.above(0.8).figures()["precision"] == 1
