"""Compose a verb's config: Hydra's groups, then the user's own files, then the keys typed."""

import copy
import functools
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bbtrain.commands.shell.catalogue import CONFIGS, Key, keys_of, options, suggestion
from bbtrain.commands.shell.request import Request
from bbtrain.commands.shell.values import PER_CLASS_KEYS, checked, leaf, read_value
from bbtrain.formats.text_file import read_yaml
from bbtrain.runtime.errors import InputError


def request_config(request: Request) -> DictConfig:
    """The config of a single job. Required keys may still be missing."""
    if request.config_dir and not os.path.isdir(os.path.expanduser(request.config_dir)):
        raise InputError(f"--config-dir names {request.config_dir}, which is not a folder.")
    values = {name: read_value(name, typed) for name, typed in request.keys.items()}
    return _compose(str(request.verb), values, request.config_dir)


def verb_config(verb: str, **values: Any) -> DictConfig:
    """The config that `bbtrain verb key=value ...` would get, for a verb that calls another."""
    config = _compose(verb, values, None)
    require_keys(verb, config)
    return config


def require_keys(verb: str, config: DictConfig) -> None:
    keys = keys_of(verb)
    if missing := [name for name in keys if name in OmegaConf.missing_keys(config)]:
        wanted = " and ".join(f"{name}= ({keys[name].comment})" for name in missing)
        raise InputError(f"{verb} needs {wanted}. See bbtrain {verb} --help.")


def escaped(value: Any) -> Any:
    """A value in which OmegaConf will find no interpolation."""
    if isinstance(value, str):
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", value)
    if isinstance(value, list):
        return [escaped(item) for item in value]
    if isinstance(value, dict):
        return {name: escaped(item) for name, item in value.items()}
    return value


def _compose(verb: str, values: Mapping[str, Any], config_dir: str | None) -> DictConfig:
    keys = keys_of(verb)
    groups = {name: key.default for name, key in keys.items() if key.is_group}
    values = dict(values)
    layers: list[tuple[Path | None, dict[str, Any]]] = [(None, values)]
    if experiment := values.pop("experiment", None):
        path = _users_file("experiment", str(experiment), config_dir)
        layers.insert(0, (path, _read_experiment(path)))

    chosen = {}
    for group, default in groups.items():
        named = [(layer, option) for _, layer in layers if (option := _pop_option(layer, group))]
        chosen[group] = named[-1][1] if named else default
        for layer in (layer for layer, option in named if option != chosen[group]):
            for name in [name for name in layer if str(name).partition(".")[0] == group]:
                del layer[name]  # A setting of an option that was not chosen after all.
        if chosen[group] not in options(group):
            path = _users_file(group, chosen[group], config_dir)
            chosen[group], settings = _read_option(group, path, default)
            layers.insert(0, (path, {group: settings}))
        for key in keys_of(f"{group}/{chosen[group]}").values():
            keys[f"{group}.{key.name}"] = replace(key, name=f"{group}.{key.name}")

    config = copy.deepcopy(_packaged_config(verb, *(f"{group}={option}" for group, option in chosen.items())))
    defaults = dict(entries(OmegaConf.to_container(config)))
    for source, layer in layers:
        try:
            if source and any(leaf(name) == "class_path" for name, _ in entries(layer)):
                raise InputError("a file cannot name code to run. Give class_path on the command line.")
            for name, value in layer.items():
                _assign(verb, config, defaults, keys, str(name), value)
        except (InputError, OmegaConfBaseException) as error:
            reason = str(error).splitlines()[0]
            raise InputError(f"{source}: {reason}" if source else reason) from None
    return config


@functools.cache
def _packaged_config(verb: str, *choices: str) -> DictConfig:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose(verb, list(choices))


def _pop_option(layer: dict[str, Any], group: str) -> str | None:
    """Take out the option that `group: option` or `group: {name: option}` chooses."""
    value = layer.get(group)
    if isinstance(value, dict):
        layer[group] = value = dict(value)
        return value.pop("name") if value.get("name") in options(group) else None
    return str(layer.pop(group)) if group in layer else None


def _assign(
    verb: str, config: DictConfig, defaults: dict[str, Any], keys: dict[str, Key], name: str, value: Any
) -> None:
    """Set a key that exists, or an entry of one whose names are the user's, such as size.Car."""
    parent, _, label = name.rpartition(".")
    if parent in defaults and (defaults[parent] == {} or parent in PER_CLASS_KEYS):
        name, value = parent, {label: value}
    if name not in defaults:
        advice = suggestion(name, [*defaults, "experiment"], f"See bbtrain {verb} --help.")
        raise InputError(f"{verb} has no key '{name}'. {advice}")
    default = defaults[name]
    key = keys.get(name, Key(name, "", ""))
    if isinstance(default, dict) and not isinstance(value, dict):
        example = next(iter(default), "NAME")
        raise InputError(f"{name} holds several keys. Set one, as in {name}.{example}=.")
    if label == "name" and not key.comment and value != default:
        raise InputError(
            f"Choose with {parent}=, from {', '.join(options(parent))}; {name} is not a setting."
        )
    if isinstance(default, dict) and default:
        for inner, item in value.items():
            _assign(verb, config, defaults, keys, f"{name}.{inner}", item)
        return
    value = checked(key, value, default)
    earlier = OmegaConf.select(config, name)
    if isinstance(value, dict) and isinstance(earlier, DictConfig):
        value = {**earlier, **value}
    OmegaConf.update(config, name, None, merge=False)  # Or the new names would meet the old ones' lock.
    OmegaConf.update(config, name, escaped(value), merge=False)


def entries(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Everything in nested dicts, branches included, under dotted names."""
    for name, value in node.items():
        yield f"{prefix}{name}", value
        if isinstance(value, dict):
            yield from entries(value, f"{prefix}{name}.")


def _users_file(group: str, name: str, config_dir: str | None) -> Path:
    """The file that `name` stands for: a path, or an option in the user's folder of configs."""
    path = Path(os.path.expanduser(name))
    if os.path.isfile(path):
        return path
    folder = Path(os.path.expanduser(config_dir), group) if config_dir else None
    own = {file.stem: file for file in folder.glob("*.y*ml")} if folder else {}
    if name in own:
        return own[name]
    known = [*options(group), *own]
    if path.suffix or len(path.parts) > 1 or not known:
        raise InputError(f"{group}= names {name}, and there is no such file.")
    advice = "Several values need --multirun." if "," in name else suggestion(name, known)
    raise InputError(f"There is no {group} '{name}'. {advice}")


def _read_experiment(path: Path) -> dict[str, Any]:
    """Keys as on the command line. Hydra's `defaults: [override /group: option]` chooses groups too."""
    values = dict(read_yaml(path))
    for entry in _defaults_list(values, path):
        if not isinstance(entry, dict):
            raise InputError(f"{path}: an experiment's defaults list takes only `group: option` entries.")
        for name, option in entry.items():
            group = str(name).removeprefix("override").strip(" /")
            settings = values.get(group, {})
            if isinstance(settings, dict):
                values.pop(group, None)
                values = {group: option, **values, **{f"{group}.{key}": v for key, v in settings.items()}}
    return values


def _read_option(group: str, path: Path, default: str) -> tuple[str, dict[str, Any]]:
    """The packaged option that a user's file builds on, and the settings that it changes."""
    settings = dict(read_yaml(path))
    bases = _defaults_list(settings, path)
    named = settings.get("name")
    base = str(bases[0] if bases else named if named in options(group) else default)
    if base not in options(group):
        raise InputError(f"{path} builds on the unknown {group} '{base}'. {suggestion(base, options(group))}")
    return base, settings


def _defaults_list(values: dict[str, Any], path: Path) -> list[Any]:
    entries = values.pop("defaults", [])
    if not isinstance(entries, list):
        raise InputError(f"{path}: `defaults` must be a list.")
    return [entry for entry in entries if entry != "_self_"]
