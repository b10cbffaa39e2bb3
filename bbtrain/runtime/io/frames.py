"""Frames of a video or an image folder, one at a time, each with its own time."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from ..errors import InputError
from .table import Table
from .timestamps import read_stamps
from .yaml_file import numbers_in

IMAGE_SUFFIXES = frozenset({".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm"})
MAX_IMAGE_BYTES = 1 << 28
_MAX_BROKEN_RUN = 100

Wanted = Callable[[int], bool]

log = logging.getLogger(__name__)
# FFmpeg would print its own complaints beside ours. OpenCV reads this once, when it first meets a video.
os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")


@dataclass(frozen=True, eq=False)
class Frame:
    index: int
    name: str
    time: float | None
    image: np.ndarray | None  # BGR; None if it cannot be decoded.
    path: Path | None = None


def eight_bits(image: np.ndarray) -> np.ndarray:
    """Sensors put 10, 12 or 14 bits into 16, and no header says how many: the brightest pixel does."""
    if image.dtype.itemsize == 1:
        return image
    bits = max(8, (int(image.max()).bit_length() + 1) // 2 * 2)
    return (image >> bits - 8).astype(np.uint8)


def decode_image(data: np.ndarray) -> np.ndarray | None:
    """BGR, 8 bits, turned as its EXIF tag says."""
    try:
        image = cv2.imdecode(data, cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH)
        if image is not None and image.dtype.kind != "u":
            return cv2.imdecode(data, cv2.IMREAD_COLOR)
        return None if image is None else eight_bits(image)
    except cv2.error:
        return None


def read_image(path: Path) -> np.ndarray:
    """BGR, 8 bits."""
    try:
        if Path(path).stat().st_size > MAX_IMAGE_BYTES:
            raise InputError(
                f"{path} is over the limit of {MAX_IMAGE_BYTES >> 20} MB for an image: shrink it"
            )
        image = decode_image(np.fromfile(path, dtype=np.uint8))
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): restore the image") from None
    if image is None:
        raise InputError(f"{path} is damaged or is no image: replace it")
    return image


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts frame9 before frame10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


def image_files(folder: Path) -> list[str]:
    """Names of the images in a folder, in natural order."""
    try:
        names = [name for name in os.listdir(folder) if not name.startswith(".")]
    except OSError as error:
        raise InputError(f"{folder} cannot be listed ({error.strerror}): check the name") from None
    names = [name for name in names if os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES]
    if all(re.fullmatch(r"\d+(\.\d+)?\.\w+", name) for name in names):  # Times: 1.25 comes before 1.5.
        return sorted(names, key=lambda name: (float(os.path.splitext(name)[0]), natural_key(name)))
    return sorted(names, key=natural_key)


class FrameSource:
    """Can be iterated again and again, and holds one frame at a time."""

    def __init__(self, path: Path, count: int | None) -> None:
        self.path = path
        self.count = count  # For a video this is what its header claims.
        self.own_fps: float | None = None
        self._times: np.ndarray | None = None
        self._timestamps: Path | None = None
        self._fps: float | None = None

    def retime(self, timestamps: Table | None, fps: float | None, ordered: bool = True) -> None:
        """Replace the frames' own times by a list, which must not go backwards if `ordered`, or by a rate."""
        if timestamps is not None and fps is not None:
            raise InputError("timestamps= and fps= both give the frames' times: keep one")
        if fps is not None:
            self._fps = float(numbers_in(fps, "fps", 1)[0])
            if self._fps <= 0:
                raise InputError(f"fps must be above zero, not {fps}")
        if timestamps is not None:
            self._times, self._timestamps = self._listed_times(timestamps, ordered), timestamps.path
            if len(self._times) != self.count:
                self.count = sum(1 for _ in self._read(lambda index: False))
                self._check_count(self.count)

    @property
    def timed(self) -> bool:
        """Whether the frames have times."""
        return self._times is not None or self._fps is not None

    def times(self) -> np.ndarray:
        """Every frame's time, NaN if unknown. This goes through a video once."""
        if self._times is not None:
            return self._times
        return np.array([self._time(frame) for frame in self._read(lambda index: False)], dtype=float)

    def __iter__(self) -> Iterator[Frame]:
        return self.select(lambda index: True)

    def select(self, wanted: Wanted) -> Iterator[Frame]:
        """Only the frames whose index is wanted; the others cost little."""
        count = 0
        for count, frame in enumerate(self._read(wanted), start=1):
            if self._times is not None and count > len(self._times):
                self._check_count(count)
            if wanted(frame.index):
                yield Frame(frame.index, frame.name, self._time(frame), frame.image, frame.path)
        self._check_count(count)

    def _time(self, frame: Frame) -> float | None:
        if self._fps is not None:
            return frame.index / self._fps
        return frame.time if self._times is None else float(self._times[frame.index])

    def _check_count(self, count: int) -> None:
        if self._timestamps is not None and self._times is not None and count != len(self._times):
            raise InputError(
                f"{self._timestamps} has {len(self._times)} times but {self.path} has {count} frames: "
                "give one time per frame"
            )

    def _listed_times(self, timestamps: Table, ordered: bool) -> np.ndarray:
        return read_stamps(timestamps, ordered).times

    def _read(self, wanted: Wanted) -> Iterator[Frame]:
        """Every frame with its own time, but with an image only if it is wanted."""
        raise NotImplementedError


class ImageFolder(FrameSource):
    def __init__(self, folder: Path, names: list[str]) -> None:
        super().__init__(folder, len(names))
        self.names = names
        stems = [os.path.splitext(name)[0] for name in names]
        # TUM and EuRoC name images by their Unix time.
        dated = all(re.fullmatch(r"1\d{9}(\.\d+|(\d{3}){1,3})", stem) for stem in stems)
        self._own_times = (
            np.array([f"{s[:10]}.{s[10:].lstrip('.')}" for s in stems], float) if dated else None
        )

    @property
    def timed(self) -> bool:
        return super().timed or self._own_times is not None

    def _listed_times(self, timestamps: Table, ordered: bool) -> np.ndarray:
        times, names = read_stamps(timestamps, ordered)
        by_stem = {os.path.splitext(name)[0]: time for name, time in zip(names or (), times, strict=False)}
        stems = [os.path.splitext(name)[0] for name in self.names]
        if all(stem in by_stem for stem in stems):
            times = np.array([by_stem[stem] for stem in stems])
        elif by_stem.keys() & stems:
            absent = next(name for name, stem in zip(self.names, stems, strict=True) if stem not in by_stem)
            raise InputError(f"{timestamps.path} has no time for {absent}: add it, or remove the image")
        if ordered and (backwards := np.diff(times) < 0).any():
            raise InputError(
                f"{timestamps.path}: time goes backwards at frame {backwards.argmax() + 1} of {self.path}: "
                "name the images in the order in which they were taken"
            )
        return times

    def _read(self, wanted: Wanted) -> Iterator[Frame]:
        for index, name in enumerate(self.names):
            try:
                image = read_image(self.path / name) if wanted(index) else None
            except InputError:
                image = None
            time = None if self._own_times is None else float(self._own_times[index])
            yield Frame(index, name, time, image, self.path / name)


class Video(FrameSource):
    """Times are the container's presentation times, counted from the start of the stream."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, None)
        capture = self._open()
        count, fps = capture.get(cv2.CAP_PROP_FRAME_COUNT), capture.get(cv2.CAP_PROP_FPS)
        readable = capture.grab()
        capture.release()
        if not readable:
            raise InputError(f"{path} has no frame that can be decoded: give a video or a folder of images")
        self.count = int(count) if 0 < count < 1e9 else None
        self.own_fps = fps if fps > 0 else None

    @property
    def timed(self) -> bool:
        return True

    def _open(self) -> cv2.VideoCapture:
        opencv_log = getattr(cv2.utils, "logging", cv2)  # Older versions keep this at the top.
        level = opencv_log.setLogLevel(0)
        try:
            # An absolute path is never taken for a URL or another of FFmpeg's protocols.
            capture = cv2.VideoCapture(str(self.path.resolve()), cv2.CAP_FFMPEG)
            capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)  # As players do. OpenCV's default has varied.
            return capture
        finally:
            opencv_log.setLogLevel(level)

    def _read(self, wanted: Wanted) -> Iterator[Frame]:
        capture = self._open()
        index, broken, time, step = 0, 0, -np.inf, 1 / (self.own_fps or 30.0)
        try:
            while broken < _MAX_BROKEN_RUN:
                if not capture.grab():
                    broken += 1
                    continue
                stamp = capture.get(cv2.CAP_PROP_POS_MSEC) / 1000
                for left in range(broken, 0, -1):  # They keep their places, so that listed times still match.
                    yield Frame(index, f"{index:06d}.jpg", max(time, stamp - left * step), None)
                    index += 1
                broken, time = 0, stamp if stamp > time else time + step
                yield Frame(index, f"{index:06d}.jpg", time, capture.retrieve()[1] if wanted(index) else None)
                index += 1
        finally:
            capture.release()
        if self.count and max(index, time / step) < 0.95 * self.count - 2:
            log.warning(
                "%s ends after %d of its %d frames: it may be cut short", self.path, index, self.count
            )
        self.count = index


def open_video_or_images(source: Path) -> FrameSource:
    if source.is_dir():
        if not (names := image_files(source)):
            raise InputError(f"{source} holds no images: name the folder that has the JPEG or PNG files")
        return ImageFolder(source, names)
    if not source.is_file():
        raise InputError(f"{source} does not exist: give a video or a folder of images")
    if source.suffix.lower() in IMAGE_SUFFIXES:
        return ImageFolder(source.parent, [source.name])
    return Video(source)
