import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from bbtrain.commands.main import run_command

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data, which is not part of the repository."""
    folder = Path(os.environ.get("BBTRAIN_SHARED", Path(__file__).resolve().parents[2] / "shared"))
    if not folder.is_dir():
        pytest.skip(f"needs the outside data in {folder}; set BBTRAIN_SHARED if it is elsewhere")
    return folder


@pytest.fixture
def cli(capsys):
    """Run `cli("verb", "--flag", key=value)` in this process, as the command line would."""

    def run(*words, **keys):
        capsys.readouterr()
        code = run_command([*map(str, words), *(f"{key}={_typed(value)}" for key, value in keys.items())])
        return Outcome(code, *capsys.readouterr())

    return run


def _typed(value):
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_typed, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_typed(item)}" for key, item in value.items()) + "}"
    return "null" if value is None else str(value)
