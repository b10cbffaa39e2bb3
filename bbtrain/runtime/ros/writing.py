"""Tracks as the fields of ROS 2 messages."""

import re
from typing import Any

import numpy as np

from ..geometry.rigid import quaternion_of
from ..io.overlay import colour_of
from ..tracking.target import Track

Fields = dict[str, Any]

ODOMETRY, MARKERS = "tracks/odometry", "tracks/markers"
TYPES = {ODOMETRY: "nav_msgs/msg/Odometry", MARKERS: "visualization_msgs/msg/MarkerArray"}
_CUBE, _TEXT, _DELETE_ALL = 1, 9, 3


def track_messages(tracks: list[Track], time: float, world_frame: str) -> list[tuple[str, Fields]]:
    """Topics and fields: an Odometry for each track, and markers that replace the last frame's."""
    header, messages = header_at(time, world_frame), []
    markers: list[Fields] = [{"header": header, "action": _DELETE_ALL}]
    for track in tracks:
        name = f"{re.sub(r'[^A-Za-z0-9]+', '_', track.class_name)}_{track.id}"
        pose = {"position": vector(track.position), "orientation": vector(quaternion_of(track.rotation))}
        covariance = np.pad(track.position_covariance, (0, 3)).ravel().tolist()
        odometry = {
            "header": header,
            "child_frame_id": name,
            "pose": {"pose": pose, "covariance": covariance},
            "twist": {"twist": {"linear": vector(track.velocity @ track.rotation)}},  # In the object's axes.
        }
        messages.append((ODOMETRY, odometry))
        colour = dict(zip("bgr", (level / 255 for level in colour_of(track.id)), strict=True))
        shared = {"header": header, "id": track.id, "color": colour | {"a": 0.9 if track.observable else 0.4}}
        markers.append(shared | {"ns": "cuboid", "type": _CUBE, "pose": pose, "scale": vector(track.sides)})
        above = pose | {"position": vector(track.position + np.array([0, 0, track.sides.max()]))}
        label = {"ns": "name", "type": _TEXT, "pose": above, "text": name}
        markers.append(shared | label | {"scale": {"z": float(track.sides.max()) / 2}})
    return [*messages, (MARKERS, {"markers": markers})]


def header_at(time: float, frame: str) -> Fields:
    seconds, microseconds = divmod(round(time * 1e6), 10**6)  # A double's Unix time is no finer.
    return {"stamp": {"sec": seconds, "nanosec": 1000 * microseconds}, "frame_id": frame}


def vector(values: np.ndarray) -> Fields:
    return dict(zip("xyzw", values.tolist(), strict=False))
