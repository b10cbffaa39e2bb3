"""Poses in a bag. A message counts if its definition holds a pose, so a lab's own types are read too."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import Any

import numpy as np
from tqdm import tqdm

from bbtrain.formats.bags import Bag
from bbtrain.formats.pose_logs.samples import Bodies, names_by_parent, stamps_or_receipt
from bbtrain.runtime.geometry.trajectory import Trajectory
from bbtrain.runtime.io.clock import one_run, restarts
from bbtrain.runtime.ros.reading import stamp_of

MAX_UNNAMED = 32  # A longer list of poses is a cloud of particles or a plan.
_VECTORS = ("geometry_msgs/msg/Point", "geometry_msgs/msg/Vector3", "geometry_msgs/msg/Point32")
_QUATERNION = "geometry_msgs/msg/Quaternion"
_NOT_MEASURED = ("visualization_msgs/", "nav_msgs/msg/Path", "nav_msgs/msg/MapMetaData", "nav2_msgs/")
_POSITION_FIELDS = ("position", "translation", "pos", "location")
_NAME_FIELDS = ("child_frame_id", "rigid_body_name", "name", "subject_name", "id")

Getter = Callable[[Any], tuple[float, ...]]
Unpacker = Callable[
    [Any], Iterable[tuple[str, Any, tuple[float, ...]]]
]  # Name suffix, stamped message, pose.

log = logging.getLogger(__name__)


def _pose_getter(bag: Bag, message_type: str, prefix: str = "") -> Getter | None:
    """A function from a message to x y z qx qy qz qw, found under fields called pose or transform."""
    nested = {name: detail for name, (_, detail) in bag.fields(message_type) if isinstance(detail, str)}
    position = next((name for name in _POSITION_FIELDS if nested.get(name) in _VECTORS), None)
    rotation = next((name for name, kind in nested.items() if kind == _QUATERNION), None)
    if position and rotation:
        paths = [f"{position}.{axis}" for axis in "xyz"] + [f"{rotation}.{axis}" for axis in "xyzw"]
        return attrgetter(*(prefix + path for path in paths))
    inner = next((name for name in ("pose", "transform") if name in nested), None)
    return _pose_getter(bag, nested[inner], f"{prefix}{inner}.") if inner and prefix.count(".") < 4 else None


def _unpacker(bag: Bag, message_type: str) -> Unpacker | None:
    if message_type.startswith(_NOT_MEASURED):
        return None
    if single := _pose_getter(bag, message_type):
        return lambda message: [("", message, single(message))]
    for field, (_, detail) in bag.fields(message_type):
        is_list_of_messages = isinstance(detail[0], tuple) and isinstance(detail[0][1], str)
        if is_list_of_messages and (getter := _pose_getter(bag, detail[0][1])):
            own_fields = dict(bag.fields(detail[0][1]))
            return _list_unpacker(
                field, getter, next((name for name in _NAME_FIELDS if name in own_fields), None)
            )
    return None


def _list_unpacker(field: str, getter: Getter, name_field: str | None) -> Unpacker:
    """For tf and other lists of bodies. Gazebo lists their names apart, and PoseArray only numbers them."""

    def unpack(message: Any) -> Iterable[tuple[str, Any, tuple[float, ...]]]:
        items, names = getattr(message, field), getattr(message, "name", None)
        if name_field:
            names = map(attrgetter(name_field), items)
        elif not isinstance(names, list):
            names = range(len(items)) if len(items) <= MAX_UNNAMED else ()
        for name, item in zip(names, items, strict=False):
            yield f":{name}", item if hasattr(item, "header") else message, getter(item)

    return unpack


def read(bag: Bag, wanted: str | None = None) -> Bodies:
    """All bodies; or, to save time, only those on the topic of `wanted` if there is such a topic."""
    unpackers = {
        connection.msgtype: unpacker
        for connection in bag.connections
        if (unpacker := _unpacker(bag, connection.msgtype))
    }
    topics = [
        c.topic for c in bag.connections if c.msgtype in unpackers and not c.topic.endswith("tf_static")
    ]
    topics = [topic for topic in topics if wanted and topic == wanted.partition(":")[0]] or topics
    samples: dict[tuple[str, str], array[float]] = defaultdict(lambda: array("d"))
    total = sum(map(bag.count, set(topics)))
    messages = tqdm(bag.messages(topics), bag.path.name, total, leave=False, delay=2, disable=None)
    for topic, recorded, message in messages:
        if unpack := unpackers.get(message.__msgtype__):
            for suffix, stamped, pose in unpack(message):
                samples[topic + suffix, _parent(stamped)].extend((stamp_of(stamped), recorded, *pose))
    bodies: Bodies = {}
    for name, values in zip(names_by_parent(samples), samples.values(), strict=True):
        bodies |= _runs(name, np.frombuffer(values).reshape(-1, 9), bag)
    return bodies


def _parent(message: Any) -> str:
    linked = hasattr(message, "child_frame_id") and hasattr(message, "header")
    return message.header.frame_id.strip("/") if linked else ""


def _runs(name: str, rows: np.ndarray, bag: Bag) -> Bodies:
    """A bag is hard to split, and its other topics may be sound, so each run of a clock becomes a body."""
    rows = np.column_stack([stamps_or_receipt(rows[:, 0], rows[:, 1]), rows[:, 2:]])
    runs = {name: rows}
    if starts := restarts(rows[:, 0]):
        runs = {f"{name}:run{number}": run for number, run in enumerate(np.split(rows, starts), start=1)}
        log.warning(
            "%s: the time of %s goes back, as if its clock restarted; choose the body among %s",
            *(bag.path, name, ", ".join(list(runs)[:20])),
        )
    return {
        own: Trajectory.from_samples(one_run(run[:, 0], f"{bag.path}, {own}"), run[:, 1:4], run[:, 4:])
        for own, run in runs.items()
    }
