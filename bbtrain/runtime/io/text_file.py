"""UTF-8 text, which is all that a bundle reads. `bbtrain.formats.text_file` opens other encodings too."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from io import BufferedReader, TextIOWrapper
from pathlib import Path
from typing import TextIO

from ..errors import InputError

Opener = Callable[[Path], AbstractContextManager[TextIO]]


def open_bytes(path: Path) -> BufferedReader:
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file")
    if not path.exists():
        raise InputError(f"{path} does not exist: check the name")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device: save its contents to a file first")
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


@contextmanager
def open_utf8(path: Path) -> Iterator[TextIO]:
    advice = "is not UTF-8 text: convert it with `iconv -f {} -t UTF-8 FILE > NEW_FILE`"
    with open_bytes(path) as file:
        if b"\0" in file.peek()[:64]:
            raise InputError(f"{path} {advice.format('UTF-16')}")
        try:
            yield TextIOWrapper(file, "utf-8-sig")
        except UnicodeDecodeError:
            raise InputError(f"{path} {advice.format('WINDOWS-1252')}") from None


def read_whole(opener: Opener, path: Path, max_characters: int) -> str:
    with opener(path) as file:
        text = file.read(max_characters + 1)
    if len(text) > max_characters:
        raise InputError(
            f"{path} is over the limit of {max_characters >> 20} MB for such a file: check the name"
        )
    if not text.strip():
        raise InputError(f"{path} is empty: save or export it again")
    return text
