"""The tree of tf frames, from which the camera's pose at any time is composed."""

from __future__ import annotations

import logging
from bisect import bisect_left, insort
from typing import Any

import numpy as np

from ..geometry.rigid import pose_from
from ..geometry.trajectory import Trajectory
from .reading import stamp_of

WORLD_FRAMES = ("map", "world", "odom")  # By preference.
LONGEST_GAP = 0.5  # Seconds between two samples of a link, across which it is interpolated.


log = logging.getLogger(__name__)


def ends_in_a_world(chain: list[str], world: str | None) -> bool:
    return bool(chain) and bool(world or chain[-1] in WORLD_FRAMES)


def warn_of_root(chain: list[str], world: str | None) -> None:
    if not ends_in_a_world(chain, world):
        log.warning(
            "The frame '%s' is taken to stand still, with z up. Give world_frame to confirm it.", chain[-1]
        )


class FrameTree:
    def __init__(self, memory: float = np.inf) -> None:
        """Samples are kept for `memory` seconds."""
        self._memory = memory
        self._parents: dict[str, str] = {}
        self._fixed: dict[str, np.ndarray] = {}
        self._samples: dict[str, list[tuple[float, ...]]] = {}  # Time, position and quaternion.

    def add_transforms(self, message: Any, static: bool = False) -> None:
        """From a TFMessage."""
        for each in message.transforms:
            self._add(each, each.child_frame_id, each.transform.translation, each.transform.rotation, static)

    def add_pose(self, message: Any, child: str) -> None:
        """From a PoseStamped or an Odometry."""
        pose = getattr(message.pose, "pose", message.pose)
        self._add(message, child, pose.position, pose.orientation, static=False)

    def chain(self, frame: str, world: str | None = None) -> list[str]:
        """The frames from this one up to `world`, or else to a usual world, or to the root if a link moves.

        Empty if there is no such way. Fixed links alone may end at the robot's own body, which is no world.
        """
        frames = [frame.lstrip("/")]
        while (parent := self._parents.get(frames[-1])) is not None and parent not in frames:
            frames.append(parent)
        root = [frames[-1]] * any(name in self._samples for name in frames)
        ends = [world.lstrip("/")] if world else [*WORLD_FRAMES, *root]
        return next((frames[: frames.index(end) + 1] for end in ends if end in frames[1:]), [])

    def pose(self, chain: list[str], time: float) -> np.ndarray:
        """The chain's last frame from its first. NaN where a link is unknown at that time."""
        pose = np.eye(4) if chain else np.full((4, 4), np.nan)
        for frame in chain[:-1]:
            if frame in self._fixed:
                pose = self._fixed[frame] @ pose
                continue
            after = bisect_left(self._samples[frame], (time,))
            near = np.array(self._samples[frame][max(after - 1, 0) : after + 1])
            pose = Trajectory.from_samples(near[:, 0], near[:, 1:4], near[:, 4:]).at(time, LONGEST_GAP) @ pose
        return pose

    def _add(self, stamped: Any, child: str, p: Any, q: Any, static: bool) -> None:
        child, parent, time = child.lstrip("/"), stamped.header.frame_id.lstrip("/"), stamp_of(stamped)
        # tf allows one parent. A second publisher's poses are in another frame, and must not be mixed in.
        if self._parents.setdefault(child, parent) != parent:
            return
        if static:
            self._fixed[child] = pose_from([p.x, p.y, p.z], [q.x, q.y, q.z, q.w])
            return
        samples = self._samples.setdefault(child, [])
        if samples and samples[-1][0] - time > self._memory:  # The clock has restarted.
            samples.clear()
        insort(samples, (time, p.x, p.y, p.z, q.x, q.y, q.z, q.w))
        del samples[: bisect_left(samples, (time - self._memory,))]
