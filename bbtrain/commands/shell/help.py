"""The text of `bbtrain --help` and `bbtrain VERB --help`."""

import shutil
import textwrap

from bbtrain.commands.shell.catalogue import Key, heading, keys_of, options, verbs

_FLAGS = [
    ("experiment=FILE", "take keys from a YAML file of your own"),
    ("--config-dir DIR", "also look for experiments and options in DIR"),
    ("--multirun", "run a job for each combination, as in seed=0,1,2"),
    ("--cfg", "print the config and stop"),
]
_MAX_NAME_WIDTH = 30


def overview() -> str:
    return "\n\n".join(
        [
            "Usage: bbtrain VERB key=value ...",
            _columns([(verb, heading(verb)[0]) for verb in verbs()]),
            f"Example:\n  {heading(verbs()[0])[1]}",
            "bbtrain VERB --help lists a verb's keys.",
        ]
    )


def verb_help(verb: str, chosen: dict[str, str]) -> str:
    """Help on a verb, with the keys of the options in `chosen`, or else of the default ones."""
    purpose, example = heading(verb)
    keys = keys_of(verb).values()
    sections = {
        "Required": [(f"{key.name}=", key.comment) for key in keys if key.default == "???"],
        "Optional": [_row(key) for key in keys if key.default != "???"],
    }
    for group in (key for key in keys if key.is_group):
        option = chosen[group.name] if chosen.get(group.name) in options(group.name) else group.default
        if option in options(group.name):
            inner = [key for key in keys_of(f"{group.name}/{option}").values() if key.comment]
            sections[f"With {group.name}={option}"] = [_row(key, f"{group.name}.") for key in inner]
    sections["For every verb"] = _FLAGS
    tables = [f"{title}:\n{_columns(rows)}" for title, rows in sections.items() if rows]
    return "\n\n".join([f"bbtrain {verb}: {purpose}", f"Example:\n  {example}", *tables])


def _row(key: Key, prefix: str = "") -> tuple[str, str]:
    comment = key.comment
    if key.is_group:
        comment = f"{', '.join(options(key.name))}, or a YAML file of your own"
    return f"{prefix}{key.name}={'' if key.default == 'null' else key.default}", comment


def _columns(rows: list[tuple[str, str]]) -> str:
    indent = 4 + max((len(name) for name, _ in rows if len(name) <= _MAX_NAME_WIDTH), default=0)
    width = max(shutil.get_terminal_size((110, 24)).columns - indent, 30)
    lines = []
    for name, text in rows:
        wrapped = textwrap.wrap(text, width, break_on_hyphens=False)
        first = wrapped.pop(0) if wrapped and len(name) <= _MAX_NAME_WIDTH else ""
        lines += [f"  {name:{indent - 2}}{first}".rstrip(), *(" " * indent + line for line in wrapped)]
    return "\n".join(lines)
