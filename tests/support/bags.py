"""Bags of each kind, written message by message."""

from contextlib import contextmanager
from functools import cache

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from bbtrain.formats.track_bag import built

OWN_TYPES = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "lab_msgs/msg/Body": "string name\ngeometry_msgs/Pose pose",
    "lab_msgs/msg/Bodies": "std_msgs/Header header\nlab_msgs/Body[] bodies",
}
RECORDED = 50.0


@contextmanager
def new_bag(path, kind, compression=None):
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    for name, definition in OWN_TYPES.items():
        store.register(get_types_from_msg(definition, name))
    if kind == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[kind.upper()]
        writer, serialize = rosbag2.Writer(path, version=9, storage_plugin=plugin), store.serialize_cdr
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)

    connect = cache(lambda topic, name: writer.add_connection(topic, name, typestore=store))

    def write(topic, name, recorded=RECORDED, **fields):
        # The fields of a calibration have capital names in ROS 1.
        own = fields | {key.upper(): value for key, value in fields.items()}
        writer.write(connect(topic, name), int(recorded * 1e9), serialize(built(store, name, own), name))

    with writer:
        yield write
