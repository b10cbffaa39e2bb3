"""Read a typed value as its key means it, and check it.

Hydra's grammar gives meaning to commas, brackets, `=` and `${`, and refuses letters outside ASCII. People
type all of these in paths and class names, so values are read here and reach the config as data.
"""

import math
import os
import re
from typing import Any

from bbtrain.commands.shell.catalogue import Key, suggestion
from bbtrain.formats.errors import InputError

# A key whose default is null or ??? shows no type, so these say what it holds, in whichever verb it appears.
PATH_KEYS = {
    "out", "path", "model", "data", "source", "camera", "poses", "camera_poses", "mount", "timestamps",
    "detections", "recording", "images", "sweep", "experiment",
}  # fmt: skip
TEXT_KEYS = {"body", "camera_body", "topic", "split", "format", "name", "project", "metric"}
NUMBER_KEYS = {"fps", "minutes", "size", "clock_offset"}
WHOLE_KEYS = {"seed", "steps"}
LIST_KEYS = {"data", "metric"}
PER_CLASS_KEYS = {"size"}

MAX_NESTING = 8
_MAX_SEED = 2**32 - 1
_WORDS = {"null": None, "true": True, "false": False}
_NUMBER = re.compile(r"[-+]?(\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)


def read_value(name: str, typed: str) -> Any:
    """The value that `name=typed` stands for."""
    if not typed:
        raise InputError(f"{name}= has no value. Write it straight after the sign, with no space.")
    if name not in PATH_KEYS | TEXT_KEYS:
        return _literal(typed)
    if typed == "null":
        return None
    if name in LIST_KEYS and typed[0] + typed[-1] == "[]" and not os.path.lexists(typed):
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
    name = key.name
    if value is None:
        if default is not None and not re.search(r"\bnull\b", key.comment):
            raise InputError(f"{name}= needs a value, not null.")
        return None
    if name in PATH_KEYS | TEXT_KEYS:
        if name in LIST_KEYS and isinstance(value, list) and value:
            return [checked(key, item, "") for item in value]
        if isinstance(value, list | dict):
            raise _wrong(name, value, "one path" if name in PATH_KEYS else "one name")
        value = os.path.expanduser(str(value)) if name in PATH_KEYS else str(value)
    elif isinstance(default, bool):
        return _switch(name, value)
    elif name in PER_CLASS_KEYS and isinstance(value, dict):
        return {str(label): _number(f"{name}.{label}", item) for label, item in value.items()}
    elif name in NUMBER_KEYS | WHOLE_KEYS or isinstance(default, int | float):
        return _numeric(key, value, default)
    elif isinstance(default, list):
        return _like_list(name, value, default)
    if key.choices and str(value) not in key.choices:
        raise InputError(f"{name}= has no choice '{value}'. {suggestion(str(value), key.choices)}")
    return value


def _numeric(key: Key, value: Any, default: Any) -> Any:
    if value == "auto" and "auto" in key.comment:
        return value
    number = _number(key.name, value)
    is_whole = float(number).is_integer()
    counts = key.name in WHOLE_KEYS or (isinstance(default, int) and key.name not in NUMBER_KEYS)
    if counts and not is_whole and "." not in key.name:
        raise _wrong(key.name, value, "a whole number")
    if key.name == "seed" and not 0 <= number <= _MAX_SEED:
        raise _wrong(key.name, value, f"a whole number from 0 to {_MAX_SEED}")
    return int(number) if counts and is_whole else number


def _like_list(name: str, value: Any, default: list[Any]) -> Any:
    items = value if isinstance(value, list) else [value]
    if default and all(isinstance(item, int | float) for item in default):
        return [_number(name, item) for item in items]
    return items


def _number(name: str, value: Any) -> int | float:
    number = _literal(value) if isinstance(value, str) else value  # YAML takes 1e-3 for text.
    if isinstance(number, bool) or not isinstance(number, int | float) or not abs(number) < 1e300:
        raise _wrong(name, value, "a number")
    return number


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
    if _NUMBER.fullmatch(typed) and math.isfinite(number := float(typed.replace("_", ""))):
        return int(typed.replace("_", "")) if typed.lstrip("+-").replace("_", "").isdigit() else number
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
