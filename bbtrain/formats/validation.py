"""Pydantic's validation, with its first error as one line."""

from typing import Any, TypeVar

from pydantic import BeforeValidator, TypeAdapter, ValidationError

from bbtrain.runtime.errors import InputError

Checked = TypeVar("Checked")


def validated(kind: type[Checked], content: Any, prefix: str, context: Any = None) -> Checked:
    """The error is `prefix`, the key, and the text of a validator's ValueError or pydantic's own."""
    try:
        return TypeAdapter(kind).validate_python(content, context=context)
    except ValidationError as errors:
        error = errors.errors()[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"])
    if error["type"] == "value_error":
        problem = str(error["ctx"]["error"])
    else:
        wanted = (
            error["msg"].partition(" should ")[2].split(",")[0].replace("a valid integer", "a whole number")
        )
        problem = f"must {wanted.replace('valid ', '')}, but is {error['input']!r:.60}"
    raise InputError(f"{prefix}{key[1:] or 'the file'} {problem}")


def one_of(*choices: object) -> BeforeValidator:
    """Unlike Literal, it takes a choice in any case, and a number as text."""
    by_name = {str(choice): choice for choice in choices}

    def choose(value: object) -> object:
        if (name := str(value).strip().lower()) not in by_name:
            raise ValueError(f"must be one of {', '.join(by_name)}, not {value!r:.60}")
        return by_name[name]

    return BeforeValidator(choose)
