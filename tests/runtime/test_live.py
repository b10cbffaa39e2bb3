import threading

import numpy as np
import pytest

from bbtrain.runtime.io.live import LiveFrames, is_live


class ScriptedCamera:
    """Gives a frame for each permit, and then fails for ever."""

    def __init__(self, count):
        self.count, self.given = count, 0
        self.permits, self.released = threading.Semaphore(1), threading.Event()

    def get(self, key):
        return 0.0

    def read(self):
        if self.given == self.count:
            return False, None
        self.permits.acquire()
        self.given += 1
        return True, np.full((2, 2, 3), self.given, np.uint8)

    def release(self):
        self.released.set()


def test_a_slow_reader_gets_the_newest_frame_and_a_silent_source_ends():
    camera = ScriptedCamera(count=10)
    source = LiveFrames(camera, silent_seconds=0.5)
    frames = iter(source)

    first = next(frames)
    camera.permits.release(9)
    assert camera.released.wait(timeout=30)
    (last,) = frames

    assert (first.index, last.index, last.image[0, 0, 0], source.dropped) == (0, 9, 10, 8)
    assert last.time >= first.time


@pytest.mark.parametrize(
    ("source", "live"), [("0", True), ("/dev/video2", True), ("rtsp://robot/eye", True), ("0.mp4", False)]
)
def test_live_sources_are_told_from_files(source, live):
    assert is_live(source) == live
