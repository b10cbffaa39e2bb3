"""Tracks as a ROS 2 bag in MCAP, for RViz and Foxglove."""

from pathlib import Path
from typing import Any

import numpy as np

from bbtrain.formats.bags import standard_types
from bbtrain.runtime.geometry.rigid import quaternion_of
from bbtrain.runtime.ros.writing import TYPES, Fields, header_at, track_messages, vector
from bbtrain.runtime.tracking.target import Track

BAG = "tracks_bag"
CAMERA_FRAME = "bbtrain_camera"  # Not the robot's own name: the bags can then be played together.
_TOPICS = {f"/{topic}": kind for topic, kind in TYPES.items()} | {"/tf": "tf2_msgs/msg/TFMessage"}


class TrackBag:
    def __init__(self, folder: Path, world_frame: str) -> None:
        from rosbags.rosbag2 import StoragePlugin, Writer

        self._world, self._types = world_frame, standard_types()
        self._writer = Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP)
        self._writer.open()
        self._connections = {
            topic: self._writer.add_connection(topic, kind, typestore=self._types)
            for topic, kind in _TOPICS.items()
        }

    def write(self, image: object, time: float, world_from_camera: np.ndarray, tracks: list[Track]) -> None:
        if not 0 <= time < 2**31:  # ROS has no other times.
            return
        messages = [(f"/{topic}", fields) for topic, fields in track_messages(tracks, time, self._world)]
        if np.isfinite(world_from_camera).all():
            position, quaternion = vector(world_from_camera[:3, 3]), vector(quaternion_of(world_from_camera))
            link = {"header": header_at(time, self._world), "child_frame_id": CAMERA_FRAME}
            link["transform"] = {"translation": position, "rotation": quaternion}
            messages.append(("/tf", {"transforms": [link]}))
        for topic, fields in messages:
            data = self._types.serialize_cdr(built(self._types, _TOPICS[topic], fields), _TOPICS[topic])
            self._writer.write(self._connections[topic], round(time * 1e9), data)

    def close(self) -> None:
        self._writer.close()


def built(types: Any, name: str, given: Fields) -> Any:
    """A message with these fields, and zeros elsewhere."""
    fields = {}
    for field, (_, detail) in types.fielddefs[name][1]:
        value = given.get(field)
        if isinstance(detail, str):
            value = built(types, detail, value or {})
        elif isinstance(detail[0], str):
            value = value or {"string": "", "bool": False}.get(detail[0], 0)
        elif isinstance(item := detail[0][1], str):
            value = [built(types, item, entry) for entry in value or []]
        else:
            value = np.array([0] * detail[1] if value is None else value, dtype=item[0])
        fields[field] = value
    return types.types[name](**fields)
