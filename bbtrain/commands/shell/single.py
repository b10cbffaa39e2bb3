"""Run one job in this process."""

import ctypes
import importlib
import keyword
import os
import platform
from contextlib import nullcontext
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from bbtrain.commands.shell.compose import entries, request_config, require_keys
from bbtrain.commands.shell.request import Request
from bbtrain.commands.shell.values import PATH_KEYS, leaf
from bbtrain.formats.staging import signed, verb_of
from bbtrain.runtime.errors import InputError

_NETWORK_VERBS = {"demo", "train", "finetune", "ladder", "eval", "detect"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def run_single(request: Request) -> None:
    verb = str(request.verb)
    config = request_config(request)
    if "--cfg" in request.flags:
        print(OmegaConf.to_yaml(config), end="")
        return
    require_keys(verb, config)
    out = Path(config.out) if config.out else None
    if out:
        guard_out(out, verb, input_paths(config))
    if verb in _NETWORK_VERBS:
        _keep_freed_memory()
    module = f"{verb}_" if keyword.iskeyword(verb) else verb
    with signed(out, verb) if out else nullcontext():
        importlib.import_module(f"bbtrain.commands.{module}").run(config)


def input_paths(config: DictConfig) -> list[tuple[str, Path]]:
    """The existing files and folders that a job reads, each with its key."""
    values = entries(OmegaConf.to_container(config, resolve=True))
    return [
        (name, Path(item))
        for name, value in values
        if leaf(name) in PATH_KEYS - {"out"}
        for item in (value if isinstance(value, list) else [value])
        if isinstance(item, str) and os.path.exists(item)
    ]


def guard_out(out: Path, verb: str, inputs: list[tuple[str, Path]]) -> None:
    """Refuse an `out` whose replacement would cost the job's own input, or another verb's result."""
    for name, path in inputs:
        if path.resolve().is_relative_to(out.resolve()):
            raise InputError(f"out={out} holds the input {name}={path}. Choose another out=.")
    earlier = verb_of(out)
    if earlier not in (None, verb):
        raise InputError(f"{out} holds the output of bbtrain {earlier}. Choose another out=, or remove it.")


def _keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor to the system, only to fault it in at the next step."""
    if platform.libc_ver()[0] != "glibc" or any(name.startswith("MALLOC_") for name in os.environ):
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
    if not mallopt(_M_MMAP_THRESHOLD, 2**30):
        mallopt(_M_MMAP_THRESHOLD, 2**25)  # The most that older versions accept.
