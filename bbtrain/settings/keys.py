"""How a key is declared, and the list of a dataclass's keys. Help reads these, so no import here is slow."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from functools import cache
from typing import Any, Literal, get_args, get_origin

REQUIRED = "???"


def key(default: Any, help: str = "", **limits: float) -> Any:
    """A dataclass field. `limits` are pydantic's: `ge`, `le` and `multiple_of`."""
    return _field(default, {"help": help, "limits": limits})


def path(default: Any, help: str) -> Any:
    """A key that names files or folders."""
    return _field(default, {"help": help, "is_path": True})


def group(default: str, help: str, /, **schemas: type) -> Any:
    """A Hydra config group, whose options in configs/ build on `schemas`."""
    return field(default_factory=dict, metadata={"help": help, "option": default, "schemas": schemas})


def _field(default: Any, metadata: dict[str, Any]) -> Any:
    if isinstance(default, list | dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=MISSING if default == REQUIRED else default, metadata=metadata)


@dataclass(frozen=True, eq=False)
class Key:
    name: str  # With dots.
    annotation: Any
    default: Any
    help: str = ""
    limits: Mapping[str, float] = field(default_factory=dict)
    is_path: bool = False
    option: str | None = None  # A group's default.
    schemas: Mapping[str, type] = field(default_factory=dict)

    @property
    def types(self) -> set[Any]:
        """The plain types and the containers that its annotation is made of."""
        return {type(part) if isinstance(part, str | int) else part for part in _parts(self.annotation)}

    @property
    def choices(self) -> list[str]:
        return [str(part) for part in _parts(self.annotation) if isinstance(part, str | int)]


def _parts(annotation: Any) -> Iterator[Any]:
    yield get_origin(annotation) or annotation
    for argument in get_args(annotation):
        yield from [argument] if get_origin(annotation) is Literal else _parts(argument)


@cache
def keys_of(schema: type, prefix: str = "") -> dict[str, Key]:
    """A dataclass's keys by dotted name, with those of the dataclasses that it holds."""
    keys: dict[str, Key] = {}
    for each in fields(schema):
        name = prefix + each.name
        if isinstance(each.type, type) and is_dataclass(each.type):
            keys |= keys_of(each.type, f"{name}.")
        else:
            default = each.default if each.default_factory is MISSING else each.default_factory()
            keys[name] = Key(name, each.type, REQUIRED if default is MISSING else default, **each.metadata)
    return keys


def suggestion(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the nearest known word, else `otherwise`, else all of them."""
    names = {name.lower(): name for name in known}
    word = word.lower()
    nearest = [name for name in names if word in (name, name.rpartition(".")[2])]
    nearest += difflib.get_close_matches(word, names, n=1)
    nearest += [name for name in names if len(word) > 2 and (name.startswith(word) or word.startswith(name))]
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return otherwise or f"Choose from {', '.join(names.values())}."
