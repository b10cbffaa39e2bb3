"""Values as a shell gives them, written in Hydra's override grammar.

That grammar gives meaning to commas, brackets, spaces and `=`, and refuses letters outside ASCII. People type
all of these in paths and class names, so their values are quoted for them.
"""

import json
import os
import re
from typing import Any
from urllib.parse import quote

from hydra.core.override_parser.types import Quote, QuotedString

from bbtrain.runtime.errors import InputError
from bbtrain.settings.keys import Key

MAX_NESTING = 8
INTERPOLATION = re.compile(r"(?<!\\)\$\{[A-Za-z_.][\w.]*(:.*)?\}", re.ASCII)
SWEEP_FUNCTION = re.compile(r"(range|glob|interval|tag|int|float|sort|shuffle)\(.*\)")
_WORDS = {"null": None, "true": True, "false": False}
# Digits that begin with a zero are a name, such as the sequence 0001.
_NUMBER = re.compile(r"[-+]?(?!0\d)(\d{1,99}\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)


def read_value(key: Key, typed: str, depth: int = 0) -> Any:
    """The value that typed text stands for. Where the key takes text, 007 and [a] may be names."""
    if depth > MAX_NESTING:
        raise InputError(f"{key.name}= is nested more than {MAX_NESTING} deep.")
    is_text = not key.types & {int, float, bool, Any}
    if typed == "null" or (typed.lower() in _WORDS and not is_text):
        return _WORDS[typed.lower()]
    if _NUMBER.fullmatch(typed) and not is_text:
        return int(typed) if typed.lstrip("+-").isdigit() else float(typed)
    container = {"[]": list, "{}": dict}.get(typed[:1] + typed[-1:])
    if container is None or (is_text and (container not in key.types or os.path.lexists(typed))):
        return _text(typed)
    items = [item.strip() for item in split_values(typed[1:-1]) if item.strip()]
    if container is list:
        return [read_value(key, item, depth + 1) for item in items]
    pairs = [item.partition(":") for item in items]
    if not all(colon for _, colon, _ in pairs):
        raise InputError(f"Write '{typed}' as {{name:value,name:value}}.")
    return {_text(name.strip()): read_value(key, item.strip(), depth + 1) for name, _, item in pairs}


def hydra_text(value: Any) -> str:
    """A value in the grammar. It has no quotes for names, so those are percent-encoded."""
    if isinstance(value, list):
        return f"[{','.join(map(hydra_text, value))}]"
    if isinstance(value, dict):
        return (
            "{" + ",".join(f"{quote(str(name), safe='')}:{hydra_text(value[name])}" for name in value) + "}"
        )
    if isinstance(value, str):
        return QuotedString(value if interpolates(value) else escaped(value), Quote.single).with_quotes()
    return json.dumps(value)


def interpolates(value: Any) -> bool:
    return bool(INTERPOLATION.search(str(value))) and not os.path.lexists(str(value))


def escaped(value: Any) -> Any:
    """A value in which OmegaConf will find no interpolation."""
    if isinstance(value, list):
        return [escaped(item) for item in value]
    if isinstance(value, dict):
        return {name: escaped(item) for name, item in value.items()}
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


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


def _text(typed: str) -> str:
    """Text as typed, less the inner quotes that people who know Hydra add."""
    is_quoted = len(typed) > 1 and typed[0] == typed[-1] and typed[0] in "'\""
    return typed[1:-1] if is_quoted and not os.path.lexists(typed) else typed


def _is_closed(text: str) -> bool:
    text = text.strip()
    if text[:1] in ("'", '"'):
        return len(text) > 1 and text[-1] == text[0]
    return sum(map(text.count, "[{(")) <= sum(map(text.count, "]})"))
