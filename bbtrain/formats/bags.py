"""ROS 1 and ROS 2 bags, read with no ROS installed."""

import logging
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.camera import Camera
from bbtrain.runtime.ros.reading import camera_of

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

if TYPE_CHECKING:
    from rosbags.highlevel import AnyReader
    from rosbags.interfaces import Connection

_SIGNATURES = {b"#ROSBAG V": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}
_ZSTD = b"\x28\xb5\x2f\xfd"

log = logging.getLogger(__name__)


def _is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_ZSTD)) == _ZSTD


def _true_suffix(path: Path) -> str | None:
    try:
        with zstd.open(path) if _is_packed(path) else path.open("rb") as file:
            start = file.read(16)
    except (OSError, EOFError, zstd.ZstdError):
        return None
    return next((suffix for signature, suffix in _SIGNATURES.items() if start.startswith(signature)), None)


def _storage_files(folder: Path) -> list[Path]:
    suffixes = tuple(_SIGNATURES.values())
    files = {path for path in folder.iterdir() if path.name.lower().removesuffix(".zstd").endswith(suffixes)}
    # A recorder that was killed while compressing leaves the whole file beside a part of it.
    return sorted(path for path in files if path.with_suffix("") not in files)


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return bool(_storage_files(path))
    if path.name == "metadata.yaml":
        return path.is_file() and bool(_storage_files(path.parent))
    return path.is_file() and _true_suffix(path) is not None


class Bag:
    """One recording, which may be split over several files."""

    def __init__(self, path: Path, readers: list["AnyReader"]) -> None:
        self.path = path
        self._readers = readers

    @property
    def connections(self) -> list["Connection"]:
        return [connection for reader in self._readers for connection in reader.connections]

    def topics(self, *kinds: str) -> list[str]:
        """The topics that carry one of these message types, named without their package; or all."""
        found = (c.topic for c in self.connections if not kinds or c.msgtype.rpartition("/")[2] in kinds)
        return list(dict.fromkeys(found))

    def count(self, topic: str) -> int:
        return sum(connection.msgcount for connection in self.connections if connection.topic == topic)

    def fields(self, message_type: str) -> list[tuple[str, Any]]:
        """A type's definition; empty if the bag does not carry it."""
        known = (reader.typestore.fielddefs.get(message_type) for reader in self._readers)
        return next((definition[1] for definition in known if definition), [])

    def messages(self, topics: Sequence[str]) -> Iterator[tuple[str, float, Any]]:
        """Topic, time of recording, and message."""
        for reader in self._readers:
            if connections := [connection for connection in reader.connections if connection.topic in topics]:
                with _as_input_error(self.path):
                    for connection, nanoseconds, data in reader.messages(connections):
                        # Only the metadata, which may be lost, says that each message is compressed.
                        plain = zstd.decompress(data) if data[:4] == _ZSTD else data
                        message = reader.deserialize(plain, connection.msgtype)
                        yield connection.topic, nanoseconds / 1e9, message


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    """A damaged bag fails in the parser, the database or a decompressor, each in its own way."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0][:100].rstrip(".")
        remedy = "repair it with `rosbag reindex`, `ros2 bag reindex` or `mcap recover`"
        raise InputError(f"{path} cannot be read as a bag ({reason}): {remedy}") from None


@cache
def standard_types() -> Any:
    """ROS 2 Humble's, also for older bags, which do not carry their messages' definitions."""
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_HUMBLE)


def _stand_in(file: Path, name: Path) -> Path:
    """A link to the file under this name, or an unpacked copy."""
    if not _is_packed(file):
        name.symlink_to(file.resolve())
        return name
    with zstd.open(file) as packed, name.open("wb") as unpacked:
        shutil.copyfileobj(packed, unpacked)
    return name


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    # rosbags takes a while to import, and most commands see no bag.
    from rosbags.highlevel import AnyReader

    path = Path(path)
    if not is_bag(path):
        raise InputError(f"{path} {'is no ROS bag' if path.exists() else 'does not exist'}: check the name")
    path = path.parent if path.name == "metadata.yaml" else path
    files = _storage_files(path) if path.is_dir() and not (path / "metadata.yaml").exists() else [path]
    with ExitStack() as stack:
        readers = []
        for file in files:
            with _as_input_error(path):
                if file.is_file() and file.suffix != (suffix := _true_suffix(file) or file.suffix):
                    # rosbags goes by the suffix.
                    file = _stand_in(file, Path(stack.enter_context(TemporaryDirectory()), f"bag{suffix}"))
                reader = AnyReader([file], default_typestore=standard_types())
                readers.append(stack.enter_context(reader))
        yield Bag(path, readers)


def cameras_in(bag: Bag, rectified: bool = False) -> dict[str, Camera]:
    """The first calibration on each camera_info topic."""
    cameras = {}
    for topic in bag.topics("CameraInfo"):
        for _, _, info in bag.messages([topic]):
            try:
                cameras[topic] = camera_of(info, f"{bag.path}, {topic}", rectified)
            except InputError as problem:
                log.warning("%s", problem)
            break
    return cameras


def read_bag_cameras(path: Path, rectified: bool = False) -> dict[str, Camera]:
    with open_bag(path) as bag:
        return cameras_in(bag, rectified)
