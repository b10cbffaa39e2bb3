"""Frames from a camera or a stream. Only the newest is kept, so a slow reader drops frames and never lags."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Iterator
from typing import Any

import cv2

from ..errors import InputError
from .frames import Frame

_LIVE = re.compile(r"\d{1,2}|/dev/(video\d+|v4l/.+)|(rtsp|rtsps|rtmp|udp|tcp|https?)://.+")
_RETRY_SECONDS = 0.05
_SILENT_SECONDS = 3.0  # A source that gives nothing for so long has ended.


def is_live(source: str) -> bool:
    """Whether `source` is a camera's number, a video device or a stream's address."""
    return _LIVE.fullmatch(source) is not None


def open_live(source: str, size: tuple[int | None, int | None]) -> LiveFrames:
    """Open a source, asking it for frames of the calibration's size."""
    capture = cv2.VideoCapture(int(source)) if source.isdigit() else cv2.VideoCapture(source)
    if not capture.isOpened():
        raise InputError(
            f"The live source {source} does not open; check that it is connected and not in use."
        )
    for key, pixels in zip((cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT), size, strict=True):
        if pixels is not None:
            capture.set(key, pixels)
    return LiveFrames(capture)


class LiveFrames:
    """Reads a `cv2.VideoCapture` in a thread. A frame's time is the system's, when the frame arrived."""

    count = None

    def __init__(self, capture: Any, silent_seconds: float = _SILENT_SECONDS) -> None:
        self.own_fps = capture.get(cv2.CAP_PROP_FPS) or None
        self.dropped = 0
        self._capture, self._silent_seconds = capture, silent_seconds
        self._newest: Frame | None = None
        self._ended = False
        self._changed = threading.Condition()

    def __iter__(self) -> Iterator[Frame]:
        reader = threading.Thread(target=self._read, daemon=True)
        reader.start()
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._newest is not None or self._ended)
                    frame, self._newest = self._newest, None
                if frame is None:
                    return
                yield frame
        finally:
            self._ended = True
            reader.join(timeout=1.0)

    def _read(self) -> None:
        index, last_good = 0, time.monotonic()
        try:
            while not self._ended and time.monotonic() - last_good < self._silent_seconds:
                arrived, image = self._capture.read()
                if not arrived:
                    time.sleep(_RETRY_SECONDS)
                    continue
                frame = Frame(index, f"{index:06d}.jpg", time.time(), image)
                index, last_good = index + 1, time.monotonic()
                with self._changed:
                    self.dropped += self._newest is not None
                    self._newest = frame
                    self._changed.notify()
        finally:
            self._capture.release()
            with self._changed:
                self._ended = True
                self._changed.notify()
