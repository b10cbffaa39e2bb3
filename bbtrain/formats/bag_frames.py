"""Frames of a raw or compressed image topic."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from bbtrain.formats.bags import open_bag, stamp_of
from bbtrain.formats.table import open_table
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.frames import Frame, FrameSource, Wanted, decode_image, eight_bits

IMAGE_TYPES = ("Image", "CompressedImage")
# Channels, and the conversion to BGR. OpenCV names a Bayer pattern by its second row, and ROS by its first.
_LAYOUTS = {
    **dict.fromkeys(("bgr", "8uc3", "16uc3"), (3, None)),
    **dict.fromkeys(("bgra", "8uc4"), (4, cv2.COLOR_BGRA2BGR)),
    **dict.fromkeys(("mono", "8uc1", "16uc1"), (1, cv2.COLOR_GRAY2BGR)),
    **dict.fromkeys(("yuv422", "uyvy"), (2, cv2.COLOR_YUV2BGR_UYVY)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (2, cv2.COLOR_YUV2BGR_YUY2)),
    "rgb": (3, cv2.COLOR_RGB2BGR),
    "rgba": (4, cv2.COLOR_RGBA2BGR),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2BGR),
}


def _layout(encoding: str) -> tuple[int, int | None] | None:
    return _LAYOUTS.get(re.sub(r"(8|16)$", "", encoding.strip().lower()))


def _raw_image(message: Any, source: str) -> np.ndarray | None:
    if (layout := _layout(message.encoding)) is None:
        raise InputError(
            f"{source}: the encoding {message.encoding} is not supported: record rgb8, bgr8 or mono8"
        )
    channels, conversion = layout
    depth = 2 if "16" in message.encoding else 1
    row_bytes = message.width * channels * depth
    if not 0 < row_bytes <= message.step or not 0 < message.height * message.step <= len(message.data):
        return None
    rows = message.data[: message.height * message.step].reshape(message.height, message.step)[:, :row_bytes]
    values = np.array(rows).view(f"{'>' if message.is_bigendian else '<'}u{depth}")
    image = eight_bits(values.reshape(message.height, message.width, channels))
    try:
        return image if conversion is None else cv2.cvtColor(image, conversion)
    except cv2.error:
        return None


def _compressed_image(message: Any, source: str) -> np.ndarray | None:
    if re.search(r"h26[45]|hevc|theora|compressedDepth", message.format):
        raise InputError(
            f"{source}: {message.format} is not supported: record JPEG, PNG or raw colour images"
        )
    image = decode_image(message.data)
    encoding = message.format.partition(";")[0]
    if image is not None and encoding.startswith("bayer") and (layout := _layout(encoding)) and layout[1]:
        return cv2.cvtColor(np.ascontiguousarray(image[..., 0]), layout[1])
    return image


class BagFrames(FrameSource):
    """Times are the messages' header stamps. One left at zero is found from the time of recording."""

    def __init__(self, path: Path, topic: str | None) -> None:
        with open_bag(path) as bag:
            topics = bag.topics(*IMAGE_TYPES)
            if not topics:
                raise InputError(f"{path} has no image topic: give the bag that holds the camera's frames")
            named = [name for name in topics if topic is None or name.strip("/") == topic.strip("/")]
            if len(named) != 1:
                problem = "has several image topics" if topic is None else f"has no image topic {topic}"
                raise InputError(f"{path} {problem}: choose among {', '.join(topics)}")
            self.topic = named[0]
            super().__init__(path, bag.count(self.topic))

    @property
    def timed(self) -> bool:
        return True

    def _read(self, wanted: Wanted) -> Iterator[Frame]:
        ahead = 0.0  # Of the camera's clock, against the recorder's.
        with open_bag(self.path) as bag:
            for index, (_, recorded, message) in enumerate(bag.messages([self.topic])):
                decode = _raw_image if hasattr(message, "encoding") else _compressed_image
                image = decode(message, f"{self.path}, {self.topic}") if wanted(index) else None
                time = stamp_of(message) or recorded + ahead
                ahead = time - recorded
                yield Frame(index, f"{index:06d}.jpg", time, image)


def open_bag_frames(
    bag: Path, topic: str | None = None, timestamps: Path | None = None, fps: float | None = None
) -> FrameSource:
    """The topic may be left out where there is only one with images."""
    frames = BagFrames(Path(bag), topic)
    frames.retime(None if timestamps is None else open_table(timestamps), fps)
    return frames
