"""Run one job in this process."""

import ctypes
import importlib
import keyword
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from types import ModuleType
from typing import Any

from hydra.types import RunMode

from bbtrain.commands.config import Composer, settings_from
from bbtrain.commands.request import Request
from bbtrain.formats.staging import signed, verb_of
from bbtrain.runtime.errors import InputError
from bbtrain.settings.verbs import VERB_ALIASES, all_keys

_NETWORK_VERBS = {"demo", "train", "finetune", "ablate", "eval", "detect"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def run_request(request: Request) -> None:
    composer = Composer(request)
    config = None if {"--multirun", "--cfg", "--info"} & set(request.flags) else composer.config()
    if config is None or config.hydra.mode == RunMode.MULTIRUN:
        from bbtrain.commands.sweep import run_hydra

        return run_hydra(composer, request.flags)
    settings = settings_from(request.verb, config)
    if request.verb in _NETWORK_VERBS:
        _keep_freed_memory()
    with job(request.verb, settings) as module:
        module.run(settings)


@contextmanager
def job(verb: str, settings: Any) -> Iterator[ModuleType]:
    """Yield the verb's module, once its `out` is known to be safe to write."""
    out = Path(settings.out) if settings.out else None
    if out:
        guard_out(out, verb, input_paths(verb, settings))
    with signed(out, verb) if out else nullcontext():
        yield verb_module(verb)


def verb_module(verb: str) -> ModuleType:
    return importlib.import_module(f"bbtrain.commands.{verb}{'_' * keyword.iskeyword(verb)}")


def input_paths(verb: str, settings: Any) -> list[tuple[str, Path]]:
    """The existing files and folders that a job reads, each with its key."""
    found, values = [], asdict(settings)
    for name in (name for name, key in all_keys(verb).items() if key.is_path and name != "out"):
        value: Any = values
        for part in name.split("."):
            value = value.get(part)
        found += [(name, item) for item in (value if isinstance(value, list) else [value]) if item]
    return [(name, Path(item)) for name, item in found if os.path.exists(item)]


def guard_out(out: Path, verb: str, inputs: list[tuple[str, Path]]) -> None:
    """Refuse an `out` whose replacement would cost the job's own input, or another verb's result."""
    for name, path in inputs:
        if path.resolve().is_relative_to(out.resolve()):
            raise InputError(f"out={out} holds the input {name}={path}. Choose another out=.")
    earlier = verb_of(out)
    if earlier and " ".join(VERB_ALIASES.get(word, word) for word in earlier.split()) != verb:
        raise InputError(f"{out} holds the output of bbtrain {earlier}. Choose another out=, or remove it.")


def _keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the system, only to fault it in at the next step."""
    if platform.libc_ver()[0] != "glibc" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
    if not mallopt(_M_MMAP_THRESHOLD, 2**30):
        mallopt(_M_MMAP_THRESHOLD, 2**25)  # The most that older versions accept.
