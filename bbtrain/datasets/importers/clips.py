"""The clips under a folder, each with the table of boxes that lies beside it."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from bbtrain.datasets.dataset import INDEX
from bbtrain.formats.clip_boxes import MOT_TABLE
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.frames import image_files, natural_key

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".m2ts", ".ts", ".wmv", ".flv"}
)
MAX_DEPTH = 16
TABLE = "boxes.csv"
_PLAIN_FOLDERS = {"images", "img", "img1", "frames", "rgb"}  # Named for their content, not for the clip.
_SPLITS = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}


@dataclass
class Clip:
    path: Path  # A video, or a folder of images.
    name: str
    split: str

    def table(self) -> Path | None:
        beside = _entries(self.path.parent)
        stem = self.path.name if self.path.is_dir() else self.path.stem
        found = _named(beside, f"{stem}.csv")
        if self.path.is_dir():
            found += _shared_tables(self.path)
        if not found and (found := _shared_tables(self.path.parent)):
            clips = list(filter(_is_video, beside)) or [p for p in beside if p.is_dir() and image_files(p)]
            if clips != [self.path]:
                raise InputError(
                    f"{found[0]} lies beside several clips: name each table as its clip, {stem}.csv"
                )
        if len(found) > 1:
            raise InputError(
                f"{found[0]} and {found[1]} both fit {self.path}: choose with boxes=, or remove one"
            )
        return found[0] if found else None


def find_clips(source: Path) -> list[Clip]:
    source = source.resolve() if source.name in ("", "..") else source
    paths = _clips_under(source, 0) if source.is_dir() else [source]
    if not paths:
        raise InputError(f"{source} holds no video and no images: give a clip, or a folder of clips")
    names = [_name_of(path) for path in paths]
    uses, clips = Counter(map(str.casefold, names)), []
    for path, name in zip(paths, names, strict=True):
        parts = path.relative_to(source).parts
        if uses[name.casefold()] > 1 and parts:
            name = "_".join([*parts[:-1], path.name if path.is_dir() else path.stem])
        split = next((_SPLITS[part.lower()] for part in parts if part.lower() in _SPLITS), "train")
        clips.append(Clip(path, name, split))
    return clips


def _clips_under(folder: Path, depth: int) -> list[Path]:
    if depth > MAX_DEPTH:
        raise InputError(
            f"{folder} is over {MAX_DEPTH} folders deep, or a link leads in a circle: move the clips"
        )
    entries = _entries(folder)
    clips = list(filter(_is_video, entries))
    for entry in entries:
        if entry.is_dir() and not (entry / INDEX).exists():  # That is an earlier import.
            clips += _clips_under(entry, depth + 1)
    # Pictures beside or above other clips are previews.
    return clips or ([folder] if image_files(folder) else [])


def _entries(folder: Path) -> list[Path]:
    entries = (path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))
    return sorted(entries, key=lambda path: natural_key(path.name))


def _named(entries: list[Path], *names: str) -> list[Path]:
    return [path for path in entries if path.name.casefold() in map(str.casefold, names) and path.is_file()]


def _shared_tables(folder: Path) -> list[Path]:
    """Those whose name does not say which clip they are for."""
    mot = folder / "gt" / MOT_TABLE
    return _named(_entries(folder), TABLE, MOT_TABLE) + ([mot] if mot.is_file() else [])


def _is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES and not path.is_dir()


def _name_of(path: Path) -> str:
    if not path.is_dir():
        return path.stem
    return path.absolute().parent.name if path.name.lower() in _PLAIN_FOLDERS else path.name
