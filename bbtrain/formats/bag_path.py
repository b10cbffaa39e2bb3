"""The camera's path from a bag's tf tree."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from bbtrain.formats.bags import open_bag
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.ros.frame_tree import FrameTree, ends_in_a_world, warn_of_root


def path_in_tf(
    path: Path, topic: str, world: str | None
) -> tuple[Callable[[float], np.ndarray], list[str]] | None:
    """world_from_camera by time, and the chain of frames; None unless tf links the images' frame to a world.

    Where tf alone does not, odometry messages count as links too.
    """
    tree = FrameTree()
    with open_bag(path) as bag:
        frame = next((message.header.frame_id for _, _, message in bag.messages([topic])), "")
        for name, _, message in bag.messages(bag.topics("TFMessage", "tfMessage")):
            tree.add_transforms(message, static=name.endswith("tf_static"))
        if not ends_in_a_world(tree.chain(frame, world), world):
            for _, _, message in bag.messages(bag.topics("Odometry")):
                tree.add_pose(message, message.child_frame_id)
    chain = tree.chain(frame, world)
    if world and not chain:
        raise InputError(f"{path} does not link '{frame}' to world_frame={world}: give another, or body=")
    if not chain:
        return None
    warn_of_root(chain, world)
    return (lambda time: tree.pose(chain, time)), chain
