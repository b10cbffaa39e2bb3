"""YAML that runs no code and cannot exhaust memory, and the numbers in it."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ..errors import InputError
from .cells import parse_number
from .text_file import open_utf8, read_whole

MAX_CHARACTERS = 4 << 20
MAX_DEPTH = 32
MAX_VALUES = 500_000

_Parser: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# YAML 1.1 takes 1e-5 for text. This resolver makes it a number.
EXPONENT = (
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


class _Loader(_Parser):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"{key.value} is given twice", key.start_mark)
                seen.add(key.value)
        return dict(super().construct_mapping(node, deep))


def _whole_number(loader: _Loader, node: yaml.ScalarNode) -> Any:
    """YAML 1.1 takes 0010 for octal and 1:30 for 90. Both stay text, which `numbers_in` may read."""
    return node.value if re.match(r"[-+]?0\d|.*[:_]", node.value) else loader.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _whole_number)
_Loader.add_constructor(
    "tag:yaml.org,2002:python/tuple", lambda loader, node: loader.construct_sequence(node)
)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
_Loader.add_multi_constructor(
    "tag:yaml.org,2002:opencv-", lambda loader, _, node: loader.construct_mapping(node)
)
_Loader.add_implicit_resolver(*EXPONENT)


def _check_limits(text: str, path: Path) -> None:
    """Count values as if aliases were written out, before anything is built."""
    count, anchored = 0, dict[str, int]()
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            inside_itself = any(anchor == event.anchor for anchor, _ in opened)
            count += MAX_VALUES if inside_itself else anchored.get(event.anchor or "", 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            anchored[anchor or ""] = count - start
        count += 1
        if len(opened) > MAX_DEPTH or count > MAX_VALUES:
            raise InputError(
                f"{path} is over the limit of {MAX_DEPTH} levels or {MAX_VALUES:,} values: simplify it"
            )


def parse_yaml(text: str, path: Path) -> dict[Any, Any]:
    """The first document of `text`, which came from `path`."""
    text = re.sub(r"(?m)^(%YAML|```).*", "", text).replace("\u00a0", " ")
    try:
        _check_limits(text, path)
        data = next((document for document in yaml.load_all(text, _Loader) if document is not None), None)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "\t" in "".join(text.split("\n")[line : line + 1])
        remedy = "indent with spaces, not tabs" if tabbed else "correct the YAML there"
        raise InputError(f"{path}, line {line + 1}: {error.problem}: {remedy}") from None
    except (yaml.YAMLError, ValueError, TypeError) as error:
        raise InputError(f"{path} is not valid YAML ({str(error).splitlines()[0]}): correct it") from None
    if not isinstance(data, dict):
        raise InputError(f"{path} holds no `key: value` lines: check that it is the right file")
    return data


def read_utf8_yaml(path: Path) -> dict[Any, Any]:
    return parse_yaml(read_whole(open_utf8, path, MAX_CHARACTERS), path)


def numbers_in(value: Any, what: str, count: int | None = None) -> np.ndarray:
    """A number or nested lists of them, flat and finite. `what` names the file and the key."""
    if isinstance(value, str):
        value = value.replace(", ", " ").split()
    try:
        cells = np.array(value, dtype=object).ravel()
        numbers = np.array([parse_number(str(cell)) for cell in cells], dtype=float)
    except ValueError:
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or count not in (None, len(numbers)):
        wanted = {None: "a list of numbers", 1: "a number"}.get(count, f"{count} numbers")
        raise InputError(f"{what} must be {wanted}, not {'empty' if value is None else repr(value)[:60]}")
    return numbers


def check_version(data: dict[Any, Any], supported: int, path: Path) -> None:
    version = numbers_in(data.get("version"), f"{path}: version", 1)[0]
    if version > supported:
        raise InputError(f"{path} is of format version {version:g}, newer than {supported}: upgrade bbtrain")
