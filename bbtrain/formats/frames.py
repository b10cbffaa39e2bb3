"""Videos and folders of images, with a list of their times in any encoding."""

from pathlib import Path

from bbtrain.formats.table import open_table
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.frames import FrameSource, image_files, open_video_or_images


def open_frames(source: Path, timestamps: Path | None = None, fps: float | None = None) -> FrameSource:
    frames = open_video_or_images(Path(source))
    frames.retime(None if timestamps is None else open_table(timestamps), fps)
    return frames


def background_files(folder: Path) -> list[Path]:
    """The photographs that the key `backgrounds` names."""
    names = image_files(folder) if folder.is_dir() else []
    if not names:
        raise InputError(f"{folder} holds no photographs; give backgrounds= a folder of JPEG or PNG files")
    return [folder / name for name in names]


def numbered_images(folder: Path) -> dict[int, Path]:
    """The images that are named by a number, such as 000012.png."""
    paths = (Path(folder, name) for name in image_files(folder))
    return {int(path.stem): path for path in paths if path.stem.isdecimal()}
