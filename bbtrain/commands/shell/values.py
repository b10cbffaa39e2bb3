"""Read a typed value as its key means it, and check it.

Hydra's grammar gives meaning to commas, brackets, `=` and `${`, and refuses letters outside ASCII. People
type all of these in paths and class names, so values are read here and reach the config as data.
"""

import os
import re
from typing import Any

from bbtrain.commands.shell.catalogue import Key, suggestion
from bbtrain.runtime.errors import InputError

# A default of null or ??? shows no type, so these say what a key holds, in any verb and at any depth.
PATH_KEYS = {
    "out", "path", "model", "data", "source", "camera", "poses", "camera_poses", "mount", "timestamps",
    "detections", "recording", "backgrounds", "flights", "weights", "sweep", "experiment", "meshes", "boxes",
    "images",
}  # fmt: skip
TEXT_KEYS = {"body", "topic", "split", "format", "name", "project", "metric", "plugin", "class_name"}
NUMBER_KEYS = {
    "strength",
    "fps",
    "size",
    "clock_offset",
    "min_score",
    "corner_sigma",
    "square_size",
    "marker_size",
}
WHOLE_KEYS = {"seed", "steps", "workers", "image_size", "truncate", "squares", "val_frames", "search_every"}
SWITCH_KEYS = {"mirror"}
LIST_KEYS = {"data", "metric", "squares", "meshes"}
PER_CLASS_KEYS = {"size"}
SIGNED_KEYS = {"clock_offset"}  # No other number may be negative.

MAX_NESTING = 8
_MAX_SEED = 2**32 - 1
_WORDS = {"null": None, "true": True, "false": False}
_NUMBER = re.compile(r"[-+]?(\d+(_\d{3})*\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_NAME_OF_DIGITS = re.compile(r"0\d.*|.*_.*")  # Such as the sequence 0001.


def leaf(name: str) -> str:
    return name.rpartition(".")[2]


def read_value(name: str, typed: str) -> Any:
    """The value that `name=typed` stands for."""
    if not typed:
        raise InputError(f"{name}= has no value. Write it straight after the sign, with no space.")
    if leaf(name) not in PATH_KEYS | TEXT_KEYS:
        return _literal(typed)
    if typed == "null":
        return None
    if leaf(name) in LIST_KEYS and typed[0] + typed[-1] == "[]" and not os.path.lexists(typed):
        return [_text(item.strip()) for item in split_values(typed[1:-1]) if item.strip()]
    return _text(typed)


def split_values(typed: str) -> list[str]:
    """Split at the commas that lie outside brackets, quotes and the names of existing files."""
    pieces = typed.split(",")
    values = []
    while pieces:
        spans = [",".join(pieces[:count]) for count in range(1, len(pieces) + 1)]
        existing = [span for span in spans[1:] if os.path.lexists(os.path.expanduser(span.strip()))]
        values.append(existing[-1] if existing else next(filter(_is_closed, spans), pieces[0]))
        pieces = pieces[values[-1].count(",") + 1 :]
    return values


def checked(key: Key, value: Any, default: Any) -> Any:
    """`value` in the type that the key needs, which is its default's unless the tables above say more."""
    kind = leaf(key.name)
    if value is None:
        if default is not None and not re.search(r"\bnull\b", key.comment):
            raise InputError(f"{key.name}= needs a value, not null.")
        return None
    if kind in PER_CLASS_KEYS and isinstance(value, dict):
        return {str(label): _checked_item(key, item, None) for label, item in value.items()}
    if isinstance(default, list):
        items = value if isinstance(value, list) else [value]
        return [_checked_item(key, item, default[0] if default else "") for item in items]
    if kind in LIST_KEYS and isinstance(value, list) and value:
        return [_checked_item(key, item, None) for item in value]
    return _checked_item(key, value, default)


def _checked_item(key: Key, value: Any, default: Any) -> Any:
    kind = leaf(key.name)
    if kind in SWITCH_KEYS or isinstance(default, bool):
        return _switch(key.name, value)
    if kind in NUMBER_KEYS | WHOLE_KEYS or isinstance(default, int | float):
        return _number(key, value, whole=kind in WHOLE_KEYS or isinstance(default, int))
    if kind in PATH_KEYS | TEXT_KEYS or isinstance(default, str):
        if value is None or isinstance(value, list | dict):
            raise _wrong(key.name, value, "one path" if kind in PATH_KEYS else "one name")
        value = os.path.expanduser(str(value)) if kind in PATH_KEYS else str(value)
    if key.choices and str(value) not in key.choices:
        advice = (
            "Several values need --multirun." if "," in str(value) else suggestion(str(value), key.choices)
        )
        raise InputError(f"{key.name}= has no choice '{value}'. {advice}")
    return value


def _number(key: Key, value: Any, whole: bool) -> int | float | str:
    if value == "auto" and "auto" in key.comment:
        return "auto"
    if not _NUMBER.fullmatch(str(value)) or not abs(number := float(str(value))) < 1e300:
        raise _wrong(key.name, value, "a number")
    if whole and not number.is_integer():
        raise _wrong(key.name, value, "a whole number")
    if number < 0 and leaf(key.name) not in SIGNED_KEYS:
        raise _wrong(key.name, value, "a number that is not negative")
    if key.name == "seed" and number > _MAX_SEED:
        raise _wrong(key.name, value, f"a whole number up to {_MAX_SEED}")
    return int(number) if whole else number


def _switch(name: str, value: Any) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise _wrong(name, value, "true or false")
    return word in ("true", "yes", "on", "1")


def _wrong(name: str, value: Any, wanted: str) -> InputError:
    advice = ""
    if isinstance(value, str) and "," in value:
        advice = " Decimals take a point, and several values need --multirun."
    return InputError(f"{name}= takes {wanted}, not '{value}'.{advice}")


def _literal(typed: str, depth: int = 0) -> Any:
    typed = typed.strip()
    if depth > MAX_NESTING:
        raise InputError(f"A value is nested more than {MAX_NESTING} deep.")
    if typed.lower() in _WORDS:
        return _WORDS[typed.lower()]
    if _NUMBER.fullmatch(typed) and not _NAME_OF_DIGITS.fullmatch(typed) and len(typed) < 100:
        return int(typed) if typed.lstrip("+-").isdigit() else float(typed)
    brackets = typed[:1] + typed[-1:]
    if brackets not in ("[]", "{}"):
        return _text(typed)
    items = [item for item in split_values(typed[1:-1]) if item.strip()]
    if brackets == "[]":
        return [_literal(item, depth + 1) for item in items]
    pairs = [item.partition(":") for item in items]
    if not all(colon for _, colon, _ in pairs):
        raise InputError(f"Write '{typed}' as {{name:value,name:value}}.")
    return {_text(label.strip()): _literal(item, depth + 1) for label, _, item in pairs}


def _text(typed: str) -> str:
    """Text as typed, less the inner quotes that people who know Hydra add."""
    is_quoted = len(typed) > 1 and typed[0] == typed[-1] and typed[0] in "'\""
    return typed[1:-1] if is_quoted and not os.path.lexists(typed) else typed


def _is_closed(text: str) -> bool:
    text = text.strip()
    if text[:1] in ("'", '"'):
        return len(text) > 1 and text[-1] == text[0]
    return sum(map(text.count, "[{(")) <= sum(map(text.count, "]})"))
