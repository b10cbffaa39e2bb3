import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr

from bbtrain.runtime.geometry.cuboid import apparent_size, bounding_boxes, box_cover, cuboid_corners
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.simulation.backdrop import Backdrops, PixelRays
from bbtrain.simulation.flights import Flight
from bbtrain.simulation.motion import Wave, flight_motion
from bbtrain.simulation.renderer import render
from bbtrain.simulation.simulate import plan
from bbtrain.simulation.staging.air import stage_air
from support.scenes import scene_named


def layouts(name, count, **changes):
    return [job.stage() for job in plan(scene_named(name, train=count, **changes), seed=0)]


def derivatives(motion, times, step=0.01):
    before, now, after = (motion(times + shift)[:, :3, 3] for shift in (-step, 0, step))
    return (after - before) / (2 * step), (after - 2 * now + before) / step**2


@pytest.mark.parametrize("name", ["drones", "cars", "drone_looks", "car_looks"])
def test_nothing_seen_in_one_frame_gives_away_the_true_length(name):
    lengths, cues = [], []
    for layout in layouts(name, 130, targets=1, seconds=2, fps=2):
        (target,) = layout.targets
        lengths.append(target.length)
        above = (layout.world_from_camera[0] - target.motion(layout.times)[0])[2, 3] / target.length
        size = apparent_size(layout.corners_of(target))[0]
        cues.append([size, *target.mesh.sides[1:], len(target.mesh.triangles), layout.camera.fx, above])
    assert max(lengths) / min(lengths) > 2
    assert np.abs(spearmanr(lengths, cues)[0][0, 1:]).max() < 3.3 / np.sqrt(len(lengths))


@pytest.mark.parametrize("name", ["drones", "cars"])
def test_targets_stay_in_view_at_about_the_size_asked_for(name):
    staged = layouts(name, 8, targets=3, fps=5, apparent_size=[40, 100])
    pairs = [(layout, layout.corners_of(target)) for layout in staged for target in layout.targets]
    assert len(pairs) > 2 * len(staged)
    assert min(layout.camera.contains(corners).all(1).mean() for layout, corners in pairs) > 0.95
    low, high = np.percentile([apparent_size(corners) for _, corners in pairs], [5, 95])
    assert low > 32 and high < 110


@pytest.mark.parametrize("name", ["drone_looks", "car_looks"])
def test_crowded_vehicles_overlap_in_the_picture_and_never_in_space(name):
    def overlapping(crowding):
        staged = layouts(name, 12, targets=2, extremes=0, crowding=crowding)
        boxes = [
            bounding_boxes(np.array([layout.corners_of(each)[4] for each in layout.targets]))
            for layout in staged
        ]
        return [
            layout for layout, pair in zip(staged, boxes, strict=True) if box_cover(pair, pair).sum() > 2.25
        ]

    crowded = overlapping(1)
    assert len(crowded) >= 5 and not overlapping(0)
    for layout in crowded:
        first, second = (each.motion(layout.times)[:, :3, 3] for each in layout.targets)
        assert np.linalg.norm(first - second, axis=1).min() > np.mean(
            [each.length for each in layout.targets]
        )


def test_a_multicopter_tilts_as_its_acceleration_and_some_drag_demand():
    for layout in layouts("drones", 5):
        motion = layout.targets[0].motion
        velocity, acceleration = derivatives(motion, layout.times)
        up = motion(layout.times)[:, :3, 2]
        unexplained, per_drag = (
            np.cross(up, acceleration + np.array([0, 0, 9.81])).ravel(),
            np.cross(up, velocity).ravel(),
        )
        drag = -unexplained @ per_drag / (per_drag @ per_drag)
        assert 0.04 < drag < 0.41
        assert np.abs(unexplained + drag * per_drag).max() < 0.01
        assert np.degrees(np.arccos(up[:, 2])).max() > 4


def test_cars_stand_on_the_ground_and_go_where_they_point_while_the_camera_accelerates():
    speeds = []
    for layout in layouts("cars", 8):
        assert np.linalg.norm(derivatives(layout.motion, layout.times)[1], axis=1).mean() > 0.3
        for car in layout.targets:
            poses, velocity = car.motion(layout.times), derivatives(car.motion, layout.times)[0]
            speeds.append(np.linalg.norm(velocity, axis=1))
            np.testing.assert_allclose(velocity, poses[:, :3, 0] * speeds[-1][:, None], atol=0.01)
            np.testing.assert_allclose(cuboid_corners(poses, car.sides)[:, ::2, 2], 0, atol=1e-9)
    assert np.min(speeds) < 1e-6 and np.max(speeds) > 3


def test_a_wide_flight_is_replayed_at_its_own_scale_and_kept_in_view():
    rng, times = np.random.default_rng(0), np.arange(0, 8.7, 0.01)
    poses = flight_motion(rng, np.array([5.0, 2, 3]), Wave.random(rng, [6, 6, 1], 0.6))(times)
    flight, scene = (
        Flight("wide", Trajectory.from_poses(times, poses)),
        scene_named("drones", seconds=8, fps=10),
    )
    for _ in range(4):
        layout = stage_air(rng, scene, [flight])
        replayed = layout.targets[0].motion(layout.times)
        windows = [poses[start::10][:80] for start in range(20, 45)]
        best = min(
            windows, key=lambda window: np.abs(pdist(window[:, :3, 3]) - pdist(replayed[:, :3, 3])).max()
        )
        np.testing.assert_allclose(pdist(replayed[:, :3, 3]), pdist(best[:, :3, 3]), atol=0.03)
        np.testing.assert_allclose(replayed[:, 2, :3], best[:, 2, :3], atol=0.01)
        assert layout.camera.contains(layout.corners_of(layout.targets[0])).all(1).mean() > 0.95


def test_crossing_drones_meet_and_are_each_hidden_for_about_a_second():
    scene = scene_named("crossing", train=1, seconds=9, fps=10, width=320, height=180, apparent_size=[20, 35])
    layout = plan(scene, seed=0)[0].stage()
    frames = render(np.random.default_rng(0), layout, scene, Backdrops((), (0,)))
    hidden = np.array([frame.uncovered for frame in frames]) < 0.05
    for flags in hidden.T:
        edges = np.flatnonzero(np.diff(np.r_[0, flags, 0]))
        assert 7 <= (edges[1::2] - edges[::2]).max() <= 14
    centres = np.array([layout.corners_of(target).mean(1) for target in layout.targets])
    gaps = np.linalg.norm(centres - np.roll(centres, 1, axis=0), axis=-1)
    assert (np.where(hidden.T, np.inf, gaps).min(1) < 20).all()


@pytest.mark.parametrize("name", ["drones", "cars"])
def test_a_point_of_the_backdrop_keeps_its_colour_as_the_camera_moves(name):
    rng = np.random.default_rng(0)
    (layout,) = layouts(name, 1, moving_camera=1, distorted=1, fps=4)
    backdrops, (first, second) = Backdrops((), (0,)), layout.world_from_camera[[0, 1]]
    backdrop = backdrops.backdrop(
        rng, layout.camera, first, backdrops.ground(rng, 4, 50) if name == "cars" else None
    )
    pixels = rng.integers([100, 240], [540, 330], (2000, 2))
    points = layout.camera.unproject(pixels.astype(float)) @ first[:3, :3].T
    if name == "cars":
        points = first[:3, 3] - points * first[2, 3] / points[:, 2:] - second[:3, 3]
    moved = np.rint(layout.camera.project(points @ second[:3, :3])).astype(int)
    kept = layout.camera.contains(moved)
    before, after = (backdrop.draw(PixelRays(layout.camera), pose).astype(int) for pose in (first, second))
    colours = before[*pixels[kept].T[::-1]]
    followed, unmoved = (np.abs(after[*place[kept].T[::-1]] - colours).mean() for place in (moved, pixels))
    assert kept.sum() > 200 and followed < 0.4 * unmoved
