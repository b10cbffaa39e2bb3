"""Text in whichever encoding and line ends an editor or a spreadsheet saved it."""

import codecs
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from ..errors import InputError

_SAMPLE_BYTES = 1 << 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _NotTextError(InputError):
    pass


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# The first byte that is not UTF-8 may come a gigabyte into the file, so fall back byte by byte.
codecs.register_error("bbtrain_windows_text", _as_windows_text)


def _encoding(sample: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > 0.3 * len(sample) and min(even, odd) < 0.02 * len(sample):
        return "utf-16-le" if odd > even else "utf-16-be"
    if sample.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text: save the sheet as CSV, or unpack it")
    controls = sum(sample.count(byte) for byte in range(8))
    if controls > max(8, 0.005 * len(sample)):
        raise _NotTextError(f"{path} is not a text file: check the name, or export it as text")
    return "utf-8-sig"


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open for reading, with every kind of line end turned into a line feed."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file")
    if not path.exists():
        raise InputError(f"{path} does not exist: check the name")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device: save its contents to a file first")
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    with file:
        encoding = _encoding(file.read(_SAMPLE_BYTES), path)
        file.seek(0)
        errors = "bbtrain_windows_text" if encoding == "utf-8-sig" else "replace"
        with io.TextIOWrapper(file, encoding, errors) as text:
            yield text


def read_text(path: Path, max_characters: int) -> str:
    with open_text(path) as file:
        text = file.read(max_characters + 1)
    if len(text) > max_characters:
        raise InputError(
            f"{path} is over the limit of {max_characters >> 20} MB for such a file: check the name"
        )
    if not text.strip():
        raise InputError(f"{path} is empty: save or export it again")
    return text


def is_text(path: Path) -> bool:
    """False for a video or an image. Other files that cannot be read as text are refused."""
    try:
        with open_text(path):
            return True
    except _NotTextError:
        return False


def is_blank(path: Path) -> bool:
    with open_text(path) as file:
        return not file.read(_SAMPLE_BYTES).strip()


def parse_json(text: str, path: Path) -> dict[str, Any]:
    try:
        data = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}: correct the JSON there") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is nested too deeply, or holds a huge number: check the name") from None
    if not isinstance(data, dict):
        raise InputError(f"{path} holds no JSON object: check that it is the right file")
    return data


def read_json(path: Path, max_characters: int) -> dict[str, Any]:
    return parse_json(read_text(path, max_characters), path)
