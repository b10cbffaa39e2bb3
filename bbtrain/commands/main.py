"""The `bbtrain` command."""

import importlib
import sys
from pathlib import Path

from bbtrain.formats.errors import InputError


def main() -> None:
    sys.exit(run_command(sys.argv[1:]))


def run_command(words: list[str]) -> int:
    """Run a command line, without the program's name, and return its exit code."""
    from hydra import compose, initialize_config_dir

    verb, *overrides = words
    with initialize_config_dir(str(Path(__file__).parents[2] / "configs"), version_base="1.3"):
        config = compose(verb, overrides)
    try:
        importlib.import_module(f"bbtrain.commands.{'import_' if verb == 'import' else verb}").run(config)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0
