"""All that the ROS 2 node does with its messages. The node itself only subscribes and publishes."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, check_range
from ..geometry.camera import Camera
from ..tracking.bundle import load_bundle
from ..tracking.tracker import Tracker, TrackerSettings
from .frame_tree import FrameTree, warn_of_root
from .reading import camera_of, image_of, stamp_of
from .writing import Fields, track_messages

# Beside the fields of TrackerSettings. ros_parameters.yaml explains them.
PARAMETERS: dict[str, Any] = {
    "image_topic": "image_raw",
    "camera_info_topic": "camera_info",
    "pose_topic": "",
    "rectified": False,
    "world_frame": "",
    "pose_wait": 0.2,
    "device": "auto",
    "int8": True,
    "image_size": None,
}
_TF_SECONDS, _MOST_WAITING = 10.0, 30

log = logging.getLogger(__name__)


class Subscription(NamedTuple):
    topic: str
    type: str
    depth: int
    latched: bool
    take: Callable[[Any], None]


class Bridge:
    """Give all messages in hand to their subscriptions' `take`, and then publish what `results` returns."""

    def __init__(self, bundle: Path, parameters: Mapping[str, Any]) -> None:
        tracker_keys = [key.name for key in fields(TrackerSettings)]
        given = {name: value for name, value in parameters.items() if "." not in name}
        if unknown := sorted(
            given.keys() - {*PARAMETERS, *tracker_keys, "use_sim_time", "start_type_description_service"}
        ):
            raise InputError(f"There is no parameter {unknown[0]}; ros_parameters.yaml lists them.")
        if sizes := {name[5:]: value for name, value in parameters.items() if name.startswith("size.")}:
            given["size"] = sizes
        self._keys = keys = PARAMETERS | given
        check_range("pose_wait", keys["pose_wait"], 0, _TF_SECONDS)
        self._settings = TrackerSettings(**{name: given[name] for name in tracker_keys if name in given})
        self.engine = load_bundle(bundle, keys["device"], int8=keys["int8"]).at_image_size(keys["image_size"])
        self._tree = FrameTree(_TF_SECONDS)
        self._tracker: Tracker | None = None
        self._camera: Camera | None = None
        self._info: list[Any] = []
        self._lacked: set[str] = set()
        self._images: deque[Any] = deque(maxlen=_MOST_WAITING)
        self._frame = self._world = ""

    @property
    def subscriptions(self) -> list[Subscription]:
        keys, tree, tf = self._keys, self._tree, "tf2_msgs/msg/TFMessage"
        kind = "CompressedImage" if keys["image_topic"].endswith("/compressed") else "Image"
        camera = [
            Subscription(keys["image_topic"], f"sensor_msgs/msg/{kind}", 1, False, self._take_image),
            Subscription(keys["camera_info_topic"], "sensor_msgs/msg/CameraInfo", 1, False, self._take_info),
        ]
        if topic := keys["pose_topic"]:
            return [
                *camera,
                Subscription(topic, "geometry_msgs/msg/PoseStamped", 100, False, self._take_pose),
            ]
        return [
            *camera,
            Subscription("/tf", tf, 100, False, tree.add_transforms),
            Subscription(
                "/tf_static", tf, 100, True, lambda message: tree.add_transforms(message, static=True)
            ),
        ]

    def results(self) -> list[tuple[str, Fields]]:
        """Track the newest image whose pose has come, or one that has waited `pose_wait` for it."""
        if not self._images:
            return []
        chain, newest = self._tree.chain(self._frame, self._keys["world_frame"]), stamp_of(self._images[-1])
        for index, message in reversed(list(enumerate(self._images))):
            pose, time = self._tree.pose(chain, stamp_of(message)), stamp_of(message)
            is_late = abs(newest - time) >= self._keys["pose_wait"] or index + _MOST_WAITING == len(
                self._images
            )
            if is_late or np.isfinite(pose).all():
                for _ in range(index + 1):
                    self._images.popleft()
                return self._track(message, pose, chain)
        return []

    def _track(self, message: Any, pose: np.ndarray, chain: list[str]) -> list[tuple[str, Fields]]:
        if self._camera is None or not chain:
            lack = "calibration on camera_info_topic" if chain else f"pose of the frame '{self._frame}'"
            if lack not in self._lacked:
                log.warning("Images are coming, but no %s has come yet.", lack)
            self._lacked.add(lack)
            return []
        if self._tracker is None or chain[-1] != self._world:  # Tracks do not carry over into another world.
            self._tracker, self._world = Tracker(self.engine, self._camera, self._settings), chain[-1]
            warn_of_root(chain, self._keys["world_frame"])
        time = stamp_of(message)
        tracks = self._tracker.update(image_of(message, self._keys["image_topic"]), time, pose)
        return track_messages(tracks, time, chain[-1])

    def _take_image(self, message: Any) -> None:
        self._images.append(message)
        self._frame = "camera" if self._keys["pose_topic"] else message.header.frame_id

    def _take_pose(self, message: Any) -> None:
        self._tree.add_pose(message, "camera")

    def _take_info(self, info: Any) -> None:
        """Drivers repeat it with every image, so only a change is read. That starts the tracks afresh."""
        values = [
            *info.k,
            *info.d,
            *info.p,
            info.width,
            info.height,
            info.binning_x,
            info.binning_y,
            info.roi,
        ]
        if values != self._info:
            self._camera = camera_of(info, self._keys["camera_info_topic"], self._keys["rectified"])
            self._tracker, self._info = None, values
