"""The tracker's decisions, with networks that know the truth and the real lift and estimator."""

import numpy as np
import pytest

from bbtrain.inference.photographs import detect
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.geometry.cuboid import apparent_size
from bbtrain.runtime.geometry.rigid import pose_from
from bbtrain.runtime.io.camera_path import LEVEL_ALONG_X
from bbtrain.runtime.tracking.results import backfill_confirmed
from bbtrain.runtime.tracking.tracker import Tracker, TrackerSettings
from support.true_world import SIDES, Actor, TrueWorld, circling

FPS = 20


@pytest.fixture
def one_tile(monkeypatch):
    monkeypatch.setattr("bbtrain.runtime.tracking.search.TILE", 4096)


def hovering(time):
    return [5, 0, -1]


def run(world, tracker, seconds, spoil=lambda index, *frame: frame, fps=FPS):
    """The confirmed tracks of each frame. `spoil` may change a frame's image, time and pose."""
    history = []
    for index in range(round(seconds * fps)):
        world.time = index / fps
        history.append(tracker.update(*spoil(index, world.image, world.time, world.camera_at(world.time))))
    return history


def identities(history):
    return {track.id for tracks in history for track in tracks}


def owners(world, history):
    """For each track, the actors that its detections lay on."""
    found = {}
    for index, tracks in enumerate(history):
        time = index / FPS
        true = [world.camera.project(actor.corners(time, world.camera_at(time))) for actor in world.actors]
        for track in (track for track in tracks if track.detection):
            found.setdefault(track.id, set()).add(int(np.abs(true - track.corners).sum((1, 2)).argmin()))
    return found


@pytest.mark.parametrize("refiner", [True, False])
def test_a_manoeuvre_corrects_a_wrong_guess_at_the_size(monkeypatch, refiner):
    world = TrueWorld([Actor(circling)])
    history = run(world, Tracker(world.engine(monkeypatch, refiner=refiner), world.camera), 2.5)

    first, last = history[2][0], history[-1][0]
    assert history[:2] == [[], []] and identities(history) == {0}
    assert first.sides[0] > 1.5 * SIDES[0] and not first.observable
    assert np.linalg.norm(last.position - circling(world.time)) < 0.5 and last.observable


def test_the_finder_runs_now_and_then_and_at_once_on_a_loss(monkeypatch, one_tile):
    world = TrueWorld([Actor(hovering, shows=lambda time: time < 1.3)])
    tracker, runs = Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(find_interval=0.98)), []
    run(world, tracker, 1.45, lambda index, *frame: runs.append(tracker.finder_runs) or frame)

    at_first, when_due, when_lost = 0, 20, 26
    assert np.flatnonzero(np.diff(runs)).tolist() == [at_first, when_due, when_lost]


def test_a_track_that_the_finder_keeps_missing_is_deleted(monkeypatch, one_tile):
    world = TrueWorld([Actor(hovering)])
    engine = world.engine(monkeypatch)
    finder = engine.graphs["finder"]
    engine.graphs["finder"] = lambda image: [part[:, : int(world.time == 0)] for part in finder(image)]
    history = run(world, Tracker(engine, world.camera, TrackerSettings(find_interval=0.199)), 0.8)
    assert [index for index, tracks in enumerate(history) if tracks] == list(range(2, 12))


def test_a_finders_sliver_of_a_box_counts_for_the_track_that_it_is_refined_to(monkeypatch):
    world = TrueWorld([Actor(hovering)])
    engine = world.engine(monkeypatch)
    finder = engine.graphs["finder"]

    def slivers(image):
        score, class_index, corners, *rest = finder(image)
        corners[..., 1] = 0.1 * corners[..., 1] + 0.9 * corners[..., 1].mean(-1, keepdims=True)
        return [score, class_index, corners, *rest]

    engine.graphs["finder"] = slivers
    history = run(world, Tracker(engine, world.camera, TrackerSettings(find_interval=0.18)), 1.0)
    assert all(history[2:]) and identities(history) == {0}


def test_a_weak_detection_takes_up_a_lost_track_but_starts_none(monkeypatch):
    lost = Actor(lambda time: [5, 0.6 * max(time - 0.5, 0), -1], shows=lambda time: not 0.5 < time < 1.3)
    world = TrueWorld([lost, Actor(lambda time: [5, -2, 1], shows=lambda time: time > 1)])
    engine = world.engine(monkeypatch)
    finder = engine.graphs["finder"]

    def weakening(image):
        score, *rest = finder(image)
        return [score if world.time < 0.5 else 0 * score + 0.7 * engine.min_score, *rest]

    engine.graphs["finder"] = weakening
    history = run(world, Tracker(engine, world.camera), 1.8)
    assert owners(world, history) == {0: {0}} and history[-1][0].detection is not None


def test_the_sigma_of_a_small_object_says_that_its_attitude_is_unknown(monkeypatch):
    spreads = []
    for distance in (5, 25):
        world = TrueWorld([Actor(lambda time, distance=distance: [distance, 0, -1])])
        track = run(world, Tracker(world.engine(monkeypatch), world.camera), 0.2)[-1][0]
        spreads.append(np.degrees(np.diag(track.detection.observation.covariance[0])[3:].min() ** 0.5))
    assert apparent_size(track.corners) < 16 and spreads[0] < 1 and spreads[1] > 8


def test_image_size_sets_how_much_of_a_frame_the_finder_sees(monkeypatch):
    world, shapes = TrueWorld([]), []
    engine = world.engine(monkeypatch)
    finder = engine.graphs["finder"]
    engine.graphs["finder"] = lambda image: shapes.append(image.shape[1:3]) or finder(image)
    for size in (None, 320):
        run(world, Tracker(engine.at_image_size(size), world.camera), 0.05)
    assert shapes == [(480, 640), (256, 320)]
    with pytest.raises(InputError, match="image_size=8 "):
        engine.at_image_size(8)


def test_a_flicker_is_never_reported(monkeypatch):
    world = TrueWorld([Actor(hovering, shows=lambda time: round(time * FPS) % 4 < 2)])
    tracker = Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(find_interval=0))
    assert identities(run(world, tracker, 0.7)) == set()
    assert [track.confirmed for track in tracker.tracks] == [False]


def test_a_track_coasts_through_an_occlusion_and_dies_after_a_long_one(monkeypatch):
    actor = Actor(lambda time: [5, time - 2, -1], shows=lambda time: time < 1 or 2 <= time < 2.5)
    world = TrueWorld([actor])
    history = run(world, Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(coast=1.2)), 4)

    before, hidden, again = history[19][0], history[39][0], history[42][0]
    assert identities(history) == {0}
    assert hidden.detection is None and again.detection is not None
    tightest = [np.linalg.eigvalsh(track.position_covariance)[0] for track in (before, hidden)]
    assert tightest[1] > 2 * tightest[0]
    assert history[70] and not history[76]


def test_an_object_that_slides_behind_an_edge_keeps_its_identity_and_its_depth(monkeypatch):
    def seems(time):
        """The part that still shows passes for the whole, further off."""
        stretch = 1 + 8 * (time - 1.2) ** 2 * (1.2 < time < 1.6)
        return stretch * np.array([5, time - 2, -1])

    world = TrueWorld([Actor(seems, class_index=1, shows=lambda time: not 1.55 < time < 2.9)])
    history = run(
        world, Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(size=SIDES[0])), 3.3
    )

    assert identities(history) == {0} and history[-1][0].detection is not None
    assert np.linalg.norm(history[50][0].position - seems(2.5)) < 0.5


@pytest.mark.parametrize("refiner", [True, False])
def test_identities_survive_a_crossing_in_which_one_hides_the_other(monkeypatch, refiner):
    near = Actor(lambda time: [5, 1.5 - time, -1])
    far = Actor(lambda time: [5.5, time - 1.5, -1.1], shows=lambda time: abs(time - 1.5) > 0.3)
    world = TrueWorld([near, far])
    history = run(world, Tracker(world.engine(monkeypatch, refiner=refiner), world.camera), 2.5)

    assert sorted(map(list, owners(world, history).values())) == [[0], [1]]
    assert [track.detection is not None for track in history[-1]] == [True, True]


def test_classes_of_different_motions_are_followed_through_a_turning_fisheye(monkeypatch):
    def turning(time):
        return pose_from([time, 0, 0], [0, 0, np.sin(0.3 * time), np.cos(0.3 * time)]) @ LEVEL_ALONG_X

    late_cart = Actor(lambda time: [4, 2, -1], class_index=1, shows=lambda time: time > 0.2)
    fisheye = Camera(800, 600, 300.0, 300.0, 399.5, 299.5, "equidistant", (0.03,))
    world = TrueWorld([Actor(hovering), late_cart], fisheye, turning)
    history = run(world, Tracker(world.engine(monkeypatch), fisheye), 1.2)

    assert owners(world, history) == {0: {0}, 1: {1}}
    assert [track.class_name for track in history[-1]] == ["quad", "cart"]


FAULTS = {
    "is broken": lambda image, time, pose: (None, time, pose),
    "differs in shape": lambda image, time, pose: (image[:100], time, pose),
    "has no camera pose": lambda image, time, pose: (image, time, pose * np.nan),
    "is not later": lambda image, time, pose: (image, time - 100, pose),
    "has no time": lambda image, time, pose: (image, np.nan, pose),
}


@pytest.mark.parametrize("warning", FAULTS)
def test_a_fault_gives_one_warning_and_the_track_goes_on(monkeypatch, caplog, warning):
    def panning(time):
        return pose_from([0, 0, 0], [0, 0, np.sin(0.15 * time), np.cos(0.15 * time)]) @ LEVEL_ALONG_X

    world = TrueWorld([Actor(hovering)], camera_at=panning)
    tracker = Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(size=SIDES[0]))
    history = run(world, tracker, 1.1, lambda i, *frame: FAULTS[warning](*frame) if 10 <= i < 16 else frame)

    assert [warning in message for message in caplog.messages] == [True]
    assert identities(history) == {0} and history[16][0].detection is not None
    assert np.linalg.norm(history[-1][0].position - hovering(0)) < 0.5


def test_a_leap_of_the_clock_starts_afresh(monkeypatch, caplog):
    world = TrueWorld([Actor(hovering)])
    tracker = Tracker(world.engine(monkeypatch), world.camera)
    history = run(world, tracker, 0.5, lambda i, image, time, pose: (image, time + 1e9 * (i > 4), pose))
    assert [track.id for track in history[-1]] == [1] and "pause" in caplog.text


def test_grey_frames_of_another_scale_are_taken_but_not_those_of_another_shape(monkeypatch, caplog):
    world = TrueWorld([Actor(hovering)])
    engine, settings = world.engine(monkeypatch), TrackerSettings(size={"quad": SIDES[0]})
    tracker = Tracker(engine, world.camera.resized(1280, 960), settings)
    history = run(world, tracker, 0.2, lambda index, image, *rest: (image[..., 0], *rest))

    assert np.linalg.norm(history[-1][0].position - hovering(0)) < 0.3 and "scaled" in caplog.text
    with pytest.raises(InputError, match=r"640x480 .* 1280x720"):
        run(world, Tracker(engine, world.camera.resized(1280, 720)), 0.1)


@pytest.mark.parametrize(
    "settings",
    [
        {"size": -1},
        {"size": {"bus": 9}},
        {"size_spread": np.nan},
        {"min_score": 2},
        {"coast": 0},
        {"max_crops": 0},
        {"refine_rate": 0},
        {"remember": -1},
    ],
)
def test_impossible_settings_are_named(monkeypatch, settings):
    world = TrueWorld([])
    with pytest.raises(InputError, match=f"{next(iter(settings))}="):
        Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(**settings))


def test_backfilling_makes_a_track_whole_and_loses_no_frame_to_a_failure(monkeypatch):
    flicker = Actor(lambda time: [5, 2, -1], shows=lambda time: time < 0.04)
    world = TrueWorld([Actor(hovering), flicker, Actor(lambda t: [5, -2, -1], shows=lambda t: t > 0.14)])
    tracker = Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(find_interval=0))

    def failing():
        for index in range(5):
            world.time = index / FPS
            tracker.update(world.image, world.time, LEVEL_ALONG_X)
            yield index, tracker.tracks
        raise OSError

    given = []
    with pytest.raises(OSError):
        for _, tracks in backfill_confirmed(failing()):
            given.append([track.confirmed for track in tracks])
    assert given == [[True, False], [True], [True], [True, False], [True, False]]


def test_a_photograph_gets_two_passes_and_the_product_of_both_networks_scores(monkeypatch):
    world = TrueWorld([Actor(hovering), Actor(hovering)])
    engine = world.engine(monkeypatch)
    found = detect(engine, world.image, world.camera)

    assert [len(view.focal) for view in world.crops_seen] == [2, 10]
    assert found.score.tolist() == pytest.approx([0.64 * 1.0])
    assert found.position[0] == pytest.approx(np.array([0, 1, 5]) / SIDES[0], abs=0.2)
    assert len(detect(engine, world.image, world.camera, min_score=0.9)) == 0


def test_the_finder_takes_one_tile_at_a_time_and_all_of_them_in_an_interval(monkeypatch):
    late = Actor(lambda time: [5, 2, 1.5], shows=lambda time: time > 0.1)
    world = TrueWorld([Actor(hovering), late])
    tracker, counts = Tracker(world.engine(monkeypatch), world.camera), []
    history = run(world, tracker, 0.8, lambda i, *frame: counts.append(len(world.boxes_searched)) or frame)

    whole, *tiles = world.boxes_searched
    seen = np.zeros((480, 640), bool)
    for left, top, right, bottom in tiles[:4]:
        seen[top:bottom, left:right] = True
    assert whole.tolist() == [0, 0, 640, 480] and np.diff(counts).max() == 1
    assert seen.all() and counts[11] == 5
    assert owners(world, history) == {0: {0}, 1: {1}}


def test_a_fast_camera_is_refined_at_the_rate_and_searched_on_the_other_frames(monkeypatch):
    world = TrueWorld([Actor(circling)])
    tracker, runs = Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(SIDES[0], 0.01)), []
    history = run(world, tracker, 0.6, lambda i, *frame: runs.append(tracker.finder_runs) or frame, fps=60)

    (tracks,), searched = zip(*history[2:], strict=True), np.flatnonzero(np.diff(runs))[1:]
    assert [track.detection is not None for track in tracks] == [True, False] * 17
    assert len(searched) >= 3 and (searched % 2 == 1).all() and not any(track.missing for track in tracks)
    assert np.linalg.norm(tracks[-1].position - circling(world.time)) < 0.15


def test_many_tracks_take_turns_and_one_that_the_finder_doubts_waits_longest(monkeypatch):
    world = TrueWorld([Actor(lambda time, k=k: [5, k - 2, -1]) for k in range(5)])
    engine = world.engine(monkeypatch)
    finder = engine.graphs["finder"]

    def doubting(image):
        world.actors[0].shows = lambda time: time == 0
        found, world.actors[0].shows = finder(image), lambda time: True
        return found

    engine.graphs["finder"] = doubting
    history = run(world, Tracker(engine, world.camera, TrackerSettings(max_crops=3)), 1.1, fps=30)[15:]

    detected = np.array([[track.detection is not None for track in tracks] for tracks in history])
    assert detected.shape[1] == 5 and (detected.sum(axis=1) == 3).all()
    assert (detected[1:, 1:] | detected[:-1, 1:]).all() and 0 < detected[:, 0].mean() < 0.25


@pytest.mark.parametrize(("look", "remember", "is_known"), [(0, 30, True), (1, 30, False), (0, 1, False)])
def test_an_object_that_comes_back_keeps_its_identity_and_its_size(monkeypatch, look, remember, is_known):
    back = Actor(lambda time: [6, -2, 1], shows=lambda time: time > 4, look=look)
    world = TrueWorld([Actor(circling, shows=lambda time: time < 2.5), back])
    settings = TrackerSettings(coast=0.5, remember=remember)
    history = run(world, Tracker(world.engine(monkeypatch), world.camera, settings), 4.5)

    (track,) = history[-1]
    assert history[49][0].observable and not history[70] and not track.observable
    assert track.id == (0 if is_known else 1)
    assert track.sides[0] == pytest.approx(SIDES[0] if is_known else 1.0, rel=0.15)


def test_two_that_merge_into_one_detection_go_on_along_their_courses(monkeypatch):
    def merged(side):
        """While they overlap, the networks see one object, which stands between them."""
        return lambda time: [5, side * 0.8 * (1.5 - time) * (abs(time - 1.5) > 0.25), -1]

    world = TrueWorld([Actor(merged(side), class_index=1) for side in (1, -1)])
    history = run(world, Tracker(world.engine(monkeypatch), world.camera), 2.5)

    before, after = ({track.id: np.sign(track.position[1]) for track in history[k]} for k in (10, -1))
    assert len(before) == 2 and after == {key: -side for key, side in before.items()}


@pytest.mark.parametrize("fps", [30, 60])
def test_a_detection_inside_a_track_starts_none_whether_or_not_that_is_refined_now(monkeypatch, fps):
    part = Actor(lambda time: [15, 0, -3], shows=lambda time: time > 0.1)
    world = TrueWorld([Actor(hovering), part])
    assert identities(run(world, Tracker(world.engine(monkeypatch), world.camera), 0.8, fps=fps)) == {0}


def test_a_young_track_outlives_the_wait_for_its_crop(monkeypatch):
    world = TrueWorld([Actor(hovering)])
    tracker = Tracker(world.engine(monkeypatch), world.camera, TrackerSettings(refine_rate=5))
    history = run(world, tracker, 0.5, fps=120)
    assert all(history[2:]) and identities(history) == {0}
