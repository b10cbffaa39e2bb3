"""Name the likely cause of an inconsistent recording: each usual mistake is undone in turn, and tried."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bbtrain.labelling.clock import SEARCH_STEP, Cue, ImageMotion, UnknownOffset, clearly_better, rough_offset
from bbtrain.labelling.numerics import at_most
from bbtrain.labelling.scene import Mounted, Scene
from bbtrain.labelling.visibility import FrameLabeller
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.rigid import Z_UP_FROM, invert, pose_from, quaternion_of, z_up_from

_LONGEST_SIDE = 100.0  # Metres.
_LONGEST_LEVER = 10.0
_FASTEST = 150.0  # Metres a second.
_LONGEST_STEP = 0.15  # Seconds.
_UNITS = {"millimetres": 1e-3, "centimetres": 1e-2}


class InconsistentRecording(InputError):
    """The files can be read, but their poses would give wrong labels. The text says why."""


def usual_mistakes(scene: Scene) -> Iterator[tuple[str, Scene]]:
    """The usual mistakes, likeliest first, each with the scene as it would be without it."""

    def with_mount(pose: np.ndarray) -> Scene:
        return replace(scene, mount=Mounted(scene.mount.body, pose))

    parent = "body" if scene.mount.body else "world"
    if scene.bodies:
        for unit, scale in _UNITS.items():
            rescaled = replace(scene, log_scale=scene.log_scale * scale)
            yield f"the log is in {unit}: convert it to metres", rescaled
    yield f"camera.pose is inverted: it must be {parent}_from_camera", with_mount(invert(scene.mount.pose))
    for up in Z_UP_FROM:
        if scene.bodies and up != scene.up:
            yield f"the log's up axis is {up}: set mocap.up to {up}", replace(scene, up=up)
    for unit, scale in _UNITS.items():
        pose = scene.mount.pose.copy()
        pose[:3, 3] *= scale
        yield f"the position in camera.pose is in {unit}: give metres", with_mount(pose)
        targets = tuple(replace(target, sides=target.sides * scale) for target in scene.targets)
        yield f"size is in {unit}: give metres", replace(scene, targets=targets)
    inverted = replace(scene, targets=tuple(replace(each, pose=invert(each.pose)) for each in scene.targets))
    yield "a target's pose is inverted: it must map the object to its body or the world", inverted
    if scene.bodies:
        yield "the log's poses are inverted: they must be world_from_body", replace(scene, log_inverted=True)
        yield "the log's quaternions are w x y z: name its columns", replace(scene, log_scalar_first=True)
    position, quaternion = scene.mount.pose[:3, 3], quaternion_of(scene.mount.pose[:3, :3])
    reordered = pose_from(position, np.roll(quaternion, -1))
    yield "the quaternion in camera.pose is w x y z: put w last", with_mount(reordered)
    for axes, turn in (
        ("x forward and z up", [-0.5, 0.5, -0.5, 0.5]),
        ("y up and z backward", [1.0, 0, 0, 0]),
    ):
        optical = scene.mount.pose @ pose_from(np.zeros(3), np.array(turn))
        yield f"camera.pose has {axes}: it must have x right, y down and z forward", with_mount(optical)


def check_lengths(scene: Scene) -> None:
    """Refuse lengths that cannot be metres, even if they agree with each other."""
    for target in scene.targets:
        if target.sides.max() > _LONGEST_SIDE:
            raise InconsistentRecording(
                f"a size of {target.sides.max():g} is probably in millimetres: give metres"
            )
    for item in (scene.mount, *scene.targets):
        lever = float(np.linalg.norm(item.pose[:3, 3]))
        if item.body and lever > max(_LONGEST_LEVER, 2 * getattr(item, "radius", 0)):
            raise InconsistentRecording(
                f"a pose lies {lever:.0f} m from {item.body.name}, so is probably in millimetres: give metres"
            )
    for body in scene.bodies:
        log = body.trajectory
        if len(log.times) > 1:
            speed = np.median(np.linalg.norm(np.diff(log.positions, axis=0), axis=-1) / np.diff(log.times))
            if speed > _FASTEST:
                raise InconsistentRecording(
                    f"{body.name} moves at {speed:.0f} m/s, so the log is probably in millimetres: "
                    "convert it to metres"
                )


def check_in_view(scene: Scene, times: np.ndarray) -> None:
    """Refuse a scene in which no frame at these times gets a label."""
    if not scene.targets or labelled_share(scene, times) or labelled_share(scene, times, 1500):
        return
    log_times = times + scene.clock_offset
    for body in scene.bodies:
        start, end = body.trajectory.times[[0, -1]]
        if log_times.max() < start or log_times.min() > end:
            raise InconsistentRecording(
                f"the frames run from {log_times.min():.2f} to {log_times.max():.2f} s on the log's "
                f"clock, but {body.name} is logged from {start:.2f} to {end:.2f} s: "
                "correct mocap.clock_offset, or set it to auto"
            )
    if np.isnan(scene.at(_spread(times, 1500))[1][..., 0, 0]).all():
        raise InconsistentRecording(
            "the motion capture has lost the camera or the targets in every frame: check the log"
        )
    shares = {cause: labelled_share(other, times) for cause, other in usual_mistakes(scene)}
    causes = [cause for cause, share in shares.items() if share >= max(0.1, 0.7 * max(shares.values()))]
    if any("millimetres" in cause for cause in causes):
        causes = [cause for cause in causes if "centimetres" not in cause]
    if causes:
        raise InconsistentRecording(f"no target is ever in view; probably {'; or else '.join(causes[:3])}")
    raise InconsistentRecording(
        "no target is ever in view: check the poses and bodies, or write targets: [] for an empty room"
    )


def labelled_share(scene: Scene, times: np.ndarray, samples: int = 60) -> float:
    return float(FrameLabeller(scene).labelled(_spread(times, samples)).any(axis=-1).mean())


def _spread(times: np.ndarray, most: int) -> np.ndarray:
    return times[at_most(most, len(times))]


def image_warning(scene: Scene, motion: ImageMotion) -> str | None:
    """A mistake, or another clock offset, that explains the motion in the images clearly better."""
    scene = scene.smoothed()
    for cue in reversed(motion.cues):
        causes = list(_better_hypotheses(scene, cue, motion.period))
        if causes:
            best = max(score for score, _ in causes)
            cause = next(cause for score, cause in causes if score > 0.95 * best)
            return f"the images do not move as the poses say; probably {cause}"
    return None


def _better_hypotheses(scene: Scene, cue: Cue, period: float) -> Iterator[tuple[float, str]]:
    given = np.array([scene.clock_offset])
    agreement = cue.agreement(scene, given)[0]
    for cause, other in usual_mistakes(scene):
        rival = cue.agreement(other, given)[0]
        if rival.mean() > 0.4 and clearly_better(rival, agreement, 1.5):
            yield float(rival.mean()), cause
    try:
        rough = rough_offset(scene, cue, given + np.arange(-2, 2, SEARCH_STEP))
    except UnknownOffset:
        return
    offset, deviation = cue.refine(scene, rough)
    found = cue.agreement(scene, np.array([offset]))[0]
    far = abs(offset - scene.clock_offset) > period + 0.1 and clearly_better(found, agreement, 1.5)
    if found.mean() > 0.4 and (far or abs(offset - scene.clock_offset) > period / 2 + 5 * deviation):
        yield float(found.mean()), f"the clock offset is near {offset:.2f} s: set mocap.clock_offset to auto"


def pose_warnings(scene: Scene, times: np.ndarray) -> Iterator[str]:
    """Warnings from the poses alone. None is certain enough to refuse the recording."""
    sample = _spread(times, 200)
    distances = np.linalg.norm(scene.at(sample)[1][..., :3, 3], axis=-1)
    for index, target in enumerate(scene.targets):
        nearest = np.fmin.reduce(distances[:, index])
        if nearest > 4 * target.radius * scene.camera.fx:  # Under half a pixel, though others are in view.
            yield f"targets[{index}] is {nearest:.0f} m away or more, so is probably placed in millimetres"
        if target.body is None or _upright_share(scene, target, sample) > 0.6:
            continue
        name = target.body.name
        for up in Z_UP_FROM:
            # The pose on the body may have been given in the log's own axes, or in the turned ones.
            turn = z_up_from(up) @ z_up_from(scene.up).T
            vertical = (turn @ scene.world_from(target, sample))[:, 2, 2]
            if max(_upright_share(replace(scene, up=up), target, sample), _share_above(vertical)) > 0.95:
                yield f"{name} is not upright, but would be if the log's up axis were {up}: check mocap.up"
                break
    log_times = times + scene.clock_offset
    for body in scene.bodies:
        log = body.trajectory
        if log.step > _LONGEST_STEP and np.isnan(log.at(log_times, _LONGEST_STEP)).mean() > 0.5:
            yield f"{body.name} is logged only every {log.step:.2f} s, so the poses between are rough"
        during = body.breaks[(body.breaks > log_times.min()) & (body.breaks < log_times.max())]
        if len(during):
            yield (
                f"the pose of {body.name} jumps at {during[0]:.2f} s of the log and does not jump back, "
                "so the labels on one side of that are probably wrong"
            )


def _upright_share(scene: Scene, target: Mounted, times: np.ndarray) -> float:
    return _share_above(scene.world_from(target, times)[:, 2, 2])


def _share_above(vertical: np.ndarray) -> float:
    """The share of the known z axes that lean less than 45 degrees, given their vertical components."""
    known = vertical[np.isfinite(vertical)]
    return float(np.mean(known > 0.5**0.5)) if len(known) else 1.0
