"""Check a value against its key, and say in one line what the key takes."""

import os
from functools import cache
from typing import Annotated, Any, get_origin

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from bbtrain.runtime.errors import InputError
from bbtrain.settings.keys import Key, suggestion

_NOUNS = {float: "a number", int: "a whole number", bool: "true or false", str: "one name"}


def checked(key: Key, value: Any) -> Any:
    """`value` in the key's type."""
    if value is None and key.default is not None and type(None) not in key.types:
        raise InputError(f"{key.name}= needs a value, not null.")
    if get_origin(key.annotation) is list and not isinstance(value, list | tuple):
        value = [value]
    try:
        if key.is_path and value == [] != key.default:
            raise _refusal(key, value)
        value = _adapter(key).validate_python(value)
    except ValidationError:
        raise _refusal(key, value) from None
    if key.is_path and value:
        return list(map(os.path.expanduser, value)) if isinstance(value, list) else os.path.expanduser(value)
    return value


@cache
def _adapter(key: Key) -> TypeAdapter:
    limits: dict[str, Any] = dict(key.limits)
    config = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)
    limited: Any = Annotated[key.annotation, Field(**limits)]
    return TypeAdapter(limited, config=config)


def _refusal(key: Key, value: Any) -> InputError:
    has_comma = isinstance(value, str) and "," in value
    if key.choices and dict not in key.types:
        advice = "Several values need --multirun." if has_comma else suggestion(str(value), key.choices)
        return InputError(f"{key.name}= has no choice '{value}'. {advice}")
    wanted = "one path" if key.is_path else next((_NOUNS[t] for t in _NOUNS if t in key.types), "a value")
    if "ge" in key.limits:
        wanted += f" of at least {key.limits['ge']}" if key.limits["ge"] else " that is not negative"
    if "le" in key.limits:
        wanted += f", up to {key.limits['le']}"
    if "multiple_of" in key.limits:
        wanted += f", and a multiple of {key.limits['multiple_of']}"
    if get_origin(key.annotation) is dict:
        wanted = "{name:value,name:value}"
    elif get_origin(key.annotation) is list:
        wanted = f"a list, each item {wanted}"
    advice = " Decimals take a point, and several values need --multirun." if has_comma else ""
    return InputError(f"{key.name}= takes {wanted}, not '{value}'.{advice}")
