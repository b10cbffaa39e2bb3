"""The last words of a command: what it wrote and what to run next."""

import os
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path


def announce(wrote: Iterable[Path], next_verb: str | None = None, **next_keys: object) -> None:
    """Print the paths written and the next command, ready to paste. Keys set to None are left out."""
    for path in wrote:
        print(f"Wrote {path}")
    if next_verb is not None:
        print(f"Next: {command_line(next_verb, next_keys)}")


def command_line(verb: str, keys: Mapping[str, object]) -> str:
    """A command as a shell must be given it."""
    program = os.environ.get("BBTRAIN_PROGRAM", "bbtrain")  # The wrapper script names itself here.
    pairs = [f"{key}={shlex.quote(str(value))}" for key, value in keys.items() if value is not None]
    return " ".join([shlex.quote(program), verb, *pairs])
