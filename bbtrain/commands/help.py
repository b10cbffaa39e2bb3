"""The text of `bbtrain --help` and `bbtrain VERB --help`."""

import json
import shutil
import textwrap

from bbtrain.commands.request import options
from bbtrain.settings.keys import REQUIRED, Key, keys_of
from bbtrain.settings.verbs import VERBS

_FLAGS = [
    ("--config-dir DIR", "also look for experiments and options in DIR"),
    ("--multirun", "run a job for each combination, as in seed=0,1,2"),
    ("--cfg", "print the config and stop; --resolve fills in each ${...}"),
]
_MAX_NAME_WIDTH = 30


def heading(verb: str) -> tuple[str, str]:
    """What a verb does, and an example."""
    purpose, _, example = str(VERBS[verb].__doc__).partition("\n")
    return purpose, example.strip()


def overview() -> str:
    verbs = _columns([(verb, heading(verb)[0]) for verb in VERBS])
    closing = f"Example:\n  {heading('demo')[1]}\n\nbbtrain VERB --help lists a verb's keys."
    return f"Usage: bbtrain VERB key=value ...\n\n{verbs}\n\n{closing}"


def verb_help(verb: str, chosen: dict[str, str]) -> str:
    """Help on a verb, with the keys of the options in `chosen`, or else of the default ones."""
    purpose, example = heading(verb)
    keys = sorted(keys_of(VERBS[verb]).values(), key=lambda key: (bool(key.option), "." in key.name))
    sections = {
        "Required": [_row(key) for key in reversed(keys) if key.default == REQUIRED],
        "Optional": [_row(key) for key in keys if key.default != REQUIRED],
    }
    for group in (key for key in keys if key.schemas):
        option = str(chosen[group.name] if chosen.get(group.name) in group.schemas else group.option)
        inner = keys_of(group.schemas[option], f"{group.name}.").values()
        sections[f"With {group.name}={option}"] = [_row(key) for key in inner if key.help]
    experiments = ", ".join([*options(f"experiment/{verb}"), "a YAML file of your own"])
    sections["For every verb"] = [("experiment=", f"take keys from: {experiments}"), *_FLAGS]
    tables = [f"{title}:\n{_columns(rows)}" for title, rows in sections.items() if rows]
    return "\n\n".join([f"bbtrain {verb}: {purpose}", f"Example:\n  {example}", *tables])


def _row(key: Key) -> tuple[str, str]:
    default = key.option or ("" if key.default in (None, REQUIRED) else key.default)
    shown = default if isinstance(default, str) else json.dumps(default, separators=(",", ":"))
    choices = options(key.name) if key.option else key.choices
    return f"{key.name}={shown}", key.help + (f" ({' | '.join(choices)})" if choices else "")


def _columns(rows: list[tuple[str, str]]) -> str:
    indent = 4 + max((len(name) for name, _ in rows if len(name) <= _MAX_NAME_WIDTH), default=0)
    width = max(shutil.get_terminal_size((110, 24)).columns - indent, 30)
    lines = []
    for name, text in rows:
        wrapped = textwrap.wrap(text, width, break_on_hyphens=False)
        first = wrapped.pop(0) if wrapped and len(name) <= _MAX_NAME_WIDTH else ""
        lines += [f"  {name:{indent - 2}}{first}".rstrip(), *(" " * indent + line for line in wrapped)]
    return "\n".join(lines)
