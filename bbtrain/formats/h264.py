"""Write video that browsers and players take."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np


def write_h264(path: Path, images: Iterable[np.ndarray], fps: float, quick: bool = False) -> None:
    """Encode BGR images of even width and height. `quick` gives a larger file in a fraction of the time."""
    with av.open(str(path), "w", options={"movflags": "faststart"}) as container:
        options = {"preset": "ultrafast" if quick else "veryfast", "crf": "23"}
        stream = container.add_stream("libx264", rate=Fraction(fps).limit_denominator(1001), options=options)
        stream.codec_context.thread_count = 1  # The same bytes on every machine.
        for index, image in enumerate(images):
            if index == 0:
                stream.height, stream.width = image.shape[:2]
            frame = av.VideoFrame.from_ndarray(image, format="bgr24")
            frame.pts = index
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
