"""Images, calibrations and poses from ROS messages, whether rclpy or a bag's reader made them."""

import re
from typing import Any

import cv2
import numpy as np

from ..errors import InputError
from ..geometry.camera import Camera
from ..io.camera_info import as_published, camera_from_info
from ..io.frames import decode_image, eight_bits

_INFO = ("width", "height", "distortion_model", "d", "k", "p", "D", "K", "P", "binning_x", "binning_y")
_ROI = ("x_offset", "y_offset", "width", "height")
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
    data = np.frombuffer(message.data, np.uint8, message.height * message.step)
    rows = data.reshape(message.height, message.step)[:, :row_bytes]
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
    image = decode_image(np.frombuffer(message.data, np.uint8))
    encoding = message.format.partition(";")[0]
    if image is not None and encoding.startswith("bayer") and (layout := _layout(encoding)) and layout[1]:
        return cv2.cvtColor(np.ascontiguousarray(image[..., 0]), layout[1])
    return image


def image_of(message: Any, source: str) -> np.ndarray | None:
    """BGR, from an Image or a CompressedImage; None if it is broken. `source` starts any error."""
    return (_raw_image if hasattr(message, "encoding") else _compressed_image)(message, source)


def camera_of(info: Any, source: str, rectified: bool) -> Camera:
    """From a CameraInfo, whose matrices have capital names in ROS 1."""
    fields = {name: np.asarray(getattr(info, name)).tolist() for name in _INFO if hasattr(info, name)}
    fields["roi"] = {name: getattr(info.roi, name) for name in _ROI}
    return as_published(camera_from_info(fields, source), fields, source, rectified)


def stamp_of(message: Any) -> float:
    """The header's stamp, or zero if there is none."""
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    return stamp.sec + stamp.nanosec / 1e9 if stamp else 0.0
