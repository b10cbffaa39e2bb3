"""Text, JSON and YAML in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from io import TextIOWrapper
from pathlib import Path
from typing import Any, TextIO
from xml.etree import ElementTree

import charset_normalizer
import numpy as np
import yaml

from bbtrain.runtime.errors import InputError
from bbtrain.runtime.io.text_file import open_bytes, read_whole
from bbtrain.runtime.io.yaml_file import EXPONENT, MAX_CHARACTERS, parse_yaml

_SAMPLE_BYTES = 1 << 16
_WIDE_ENCODINGS = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]


def _as_windows_text(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# The first byte that is not UTF-8 may come a gigabyte into a log, where no sample would find it.
codecs.register_error("bbtrain_windows_text", _as_windows_text)


def _encoding(path: Path) -> str | None:
    """None for a binary file."""
    with open_bytes(path) as file:
        sample = file.read(_SAMPLE_BYTES)
    if sample.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text: save the sheet as CSV, or unpack it")
    # Only wide encodings and binary files hold many control bytes, though a crash can leave zeros at the end.
    if len(re.findall(rb"[\x00-\x07]", sample.rstrip(b"\0"))) <= max(2, len(sample) // 200):
        return "utf-8-sig"
    match = charset_normalizer.from_bytes(sample, cp_isolation=_WIDE_ENCODINGS).best()
    return match.encoding if match else None


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    if (encoding := _encoding(path)) is None:
        raise InputError(f"{path} is not a text file: check the name, or export it as text")
    with TextIOWrapper(open_bytes(path), encoding, "bbtrain_windows_text") as file:
        yield file


def read_text(path: Path, max_characters: int) -> str:
    return read_whole(open_text, path, max_characters)


def is_text(path: Path) -> bool:
    return _encoding(path) is not None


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


def parse_xml(text: str, path: Path) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which no such file needs: remove them")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML ({error}): correct it") from None


def read_json(path: Path, max_characters: int) -> dict[str, Any]:
    return parse_json(read_text(path, max_characters), path)


def read_yaml(path: Path) -> dict[Any, Any]:
    return parse_yaml(read_text(path, MAX_CHARACTERS), path)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_implicit_resolver(*EXPONENT)  # So that the name 1e3 is quoted.
_NUMPY_TYPES: tuple[Any, ...] = (np.generic, np.ndarray)
for _type in _NUMPY_TYPES:
    _Dumper.add_multi_representer(_type, lambda dumper, value: dumper.represent_data(value.tolist()))
_Dumper.add_multi_representer(Path, lambda dumper, value: dumper.represent_data(value.as_posix()))


def write_yaml(path: Path, data: Any) -> None:
    flat = isinstance(data, dict) and all(np.isscalar(value) or value is None for value in data.values())
    style = False if flat else None  # Short lists on one line, but never the whole file.
    text = yaml.dump(
        data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=style, width=110
    )
    Path(path).write_text(text, encoding="utf-8")
