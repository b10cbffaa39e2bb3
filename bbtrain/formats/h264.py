"""Write video that browsers and players take."""

from collections.abc import Iterable
from contextlib import closing
from fractions import Fraction
from pathlib import Path

import av
import numpy as np


class H264Writer:
    """Encodes BGR images at the first one's size, made even. `quick` gives a larger file much sooner."""

    def __init__(self, path: Path, fps: float, quick: bool = True) -> None:
        self._container = av.open(str(path), "w", options={"movflags": "faststart"})
        options = {"preset": "ultrafast" if quick else "veryfast", "crf": "23"}
        rate, self._count = Fraction(fps).limit_denominator(1001), 0
        self._stream = self._container.add_stream("libx264", rate=rate, options=options)
        self._stream.codec_context.thread_count = 1  # The same bytes on every machine.

    def write(self, image: np.ndarray) -> None:
        if not self._count:
            self._stream.height, self._stream.width = (side + side % 2 for side in image.shape[:2])
        frame = av.VideoFrame.from_ndarray(image, format="bgr24")
        frame.pts, self._count = self._count, self._count + 1
        self._container.mux(self._stream.encode(frame))

    def close(self) -> None:
        self._container.mux(self._stream.encode())
        self._container.close()


def write_h264(path: Path, images: Iterable[np.ndarray], fps: float, quick: bool = False) -> None:
    with closing(H264Writer(path, fps, quick)) as video:
        for image in images:
            video.write(image)
