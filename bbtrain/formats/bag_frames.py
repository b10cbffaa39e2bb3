"""Frames of a raw or compressed image topic."""

from collections.abc import Iterator
from pathlib import Path

from bbtrain.formats.bags import open_bag
from bbtrain.formats.table import open_table
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.frames import Frame, FrameSource, Wanted
from bbtrain.runtime.ros.reading import image_of, stamp_of

IMAGE_TYPES = ("Image", "CompressedImage")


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
                image = image_of(message, f"{self.path}, {self.topic}") if wanted(index) else None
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
