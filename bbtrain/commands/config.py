"""Compose a verb's config with Hydra, and turn it into the verb's checked settings."""

import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import field, fields, is_dataclass, make_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from bbtrain.commands.overrides import (
    SWEEP_FUNCTION,
    hydra_text,
    interpolates,
    read_value,
    split_values,
)
from bbtrain.commands.request import CONFIGS, Request, options
from bbtrain.formats.text_file import read_yaml
from bbtrain.runtime.errors import InputError
from bbtrain.settings.keys import Key, keys_of, suggestion
from bbtrain.settings.validation import checked
from bbtrain.settings.verbs import KEY_ALIASES, VERBS, all_keys

# These hold the arguments of any class, so they take keys that no schema lists.
OPEN_GROUPS = ("trainer", "optimizer", "loss", "callbacks", "logger", "hydra")
_SCALARS = (int, float, bool, str, int | None, float | None, bool | None, str | None)


class Composer:
    """Turns a command's keys into Hydra's overrides, and composes configs from those."""

    def __init__(self, request: Request, values: Mapping[str, Any] | None = None) -> None:
        """`values` are further keys, as Python gives them."""
        self.verb, self.keys = request.verb, all_keys(request.verb)
        self.config_path = request.folder("--config-path") or CONFIGS
        self.config_name = request.flags.get("--config-name", request.verb)
        self.config_dir = request.folder("--config-dir")
        self.stored: dict[tuple[str, str], str] = {}  # The names under which Hydra knows the user's files.
        self.is_sweep = "--multirun" in request.flags
        _store_schemas(request.verb)
        # An experiment comes first, since it may give an option settings of its own.
        typed = sorted(request.keys.items(), key=lambda item: item[0].lstrip("+") != "experiment")
        self.overrides = [self._typed(*item, sweep=self.is_sweep) for item in typed]
        for name, value in self._flat(values or {}):
            self.overrides.append(self._override(name, [value]))
        if self.config_dir:
            self.overrides.append(f"hydra.searchpath={hydra_text([f'file://{self.config_dir}'])}")

    def config(self, overrides: list[str] | None = None) -> DictConfig:
        """The config of one job, with Hydra's own under `hydra`."""
        with self.hydra():
            return compose(self.config_name, overrides or self.overrides, return_hydra_config=True)

    @contextmanager
    def hydra(self) -> Iterator[None]:
        with own_hydra(), initialize_config_dir(str(self.config_path), self.verb, version_base="1.3"):
            yield

    def _typed(self, prefixed: str, typed: str, sweep: bool) -> str:
        if prefixed.startswith("~"):
            return f"{prefixed}={typed}".rstrip("=")
        if not typed:
            raise InputError(f"{prefixed}= has no value. Write it straight after the sign, with no space.")
        if prefixed.lstrip("+").startswith(("hydra/launcher", "hydra/sweeper")) and not sweep:
            raise InputError(f"{prefixed}={typed} needs --multirun.")
        name = KEY_ALIASES.get(prefixed.lstrip("+"), prefixed.lstrip("+"))
        key = self._key(name)
        if key is None:
            return f"{prefixed}={typed}"
        if sweep and key.option and typed.startswith("glob("):
            typed = ",".join(self._globbed(name, typed))
        if sweep and name != "out" and SWEEP_FUNCTION.fullmatch(typed) and not os.path.lexists(typed):
            return f"{'++' * (name not in self.keys)}{name}={typed}"
        if sweep and typed.startswith("choice(") and typed.endswith(")") and not os.path.lexists(typed):
            typed = ",".join(part.strip() for part in split_values(typed[7:-1]))
        parts = dict.fromkeys(split_values(typed)) if sweep and name != "out" else [typed]
        return self._override(name, [read_value(key, part) for part in parts])

    def _globbed(self, group: str, typed: str) -> list[str]:
        """Hydra's own expansion would also list the files that `_store` gave it."""
        with own_hydra():
            glob: Any = OverridesParser.create().parse_overrides([f"{group}={typed}"])[0].value()
        if names := glob.filter(self._known(group)):
            return names
        raise InputError(f"{group}={typed} gives no values.")

    def _own_files(self, group: str) -> dict[str, Path]:
        return (
            {f.stem: f for f in sorted((self.config_dir / group).glob("*.y*ml"))} if self.config_dir else {}
        )

    def _known(self, group: str) -> list[str]:
        return [
            *options(f"experiment/{self.verb}" if group == "experiment" else group),
            *self._own_files(group),
        ]

    def _key(self, name: str) -> Key | None:
        """The key of that name, or None for one that only Hydra can judge."""
        parent = self.keys.get(name.rpartition(".")[0])
        if name == "experiment":
            return Key(name, str | None, None, option="null")
        if name in self.keys and self.keys[name].option:
            return Key(name, str | list[str] | None, None, option=self.keys[name].option)
        if name in self.keys and (self.keys[name].help or not name.endswith(".name")):
            return self.keys[name]
        if parent and not parent.option and parent.types & {dict, Any}:
            return Key(name, Any, None)  # An entry whose name is the user's, such as size.Car.
        if name.replace("/", ".").partition(".")[0] in {"hydra", *self.keys} & {*OPEN_GROUPS}:
            return None
        if parent and name in self.keys:
            raise InputError(f"Choose with {parent.name}=, from {', '.join(options(parent.name))}.")
        if inner := [known for known in self.keys if known.startswith(f"{name}.")]:
            raise InputError(f"{name} holds several keys. Set one, as in {inner[0]}=.")
        advice = suggestion(name, [*self.keys, "experiment"], f"See bbtrain {self.verb} --help.")
        raise InputError(f"{self.verb} has no key '{name}'. {advice}")

    def _override(self, name: str, values: list[Any]) -> str:
        key = self._key(name)
        if key and key.option:
            if values == [None] and name == "logger":
                return "~logger"
            return f"{name}={','.join(self._option(key, value) for value in values)}"
        if key and name not in self.keys:
            parent, _, entry = name.rpartition(".")
            if entry.isascii() and entry.isidentifier():
                return f"++{name}={','.join(map(hydra_text, values))}"
            if self.is_sweep:  # A sweeper keeps one override of a key, and the grammar has no such names.
                raise InputError(f"In a sweep, write {name} as '{parent}={{{entry}:VALUE}}'.")
            name, key, values = parent, self.keys[parent], [{entry: value} for value in values]
        values = [value if key is None or interpolates(value) else checked(key, value) for value in values]
        adds = key is None or any(isinstance(value, dict) for value in values)
        return f"{'++' * adds}{name}={','.join(map(hydra_text, values))}"

    def _flat(self, values: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Nested values under dotted names. `group: {name: option}` chooses that option."""
        for inner, value in values.items():
            name = KEY_ALIASES.get(f"{prefix}{inner}", f"{prefix}{inner}")
            if inner == "name" and value in options(prefix[:-1]) and prefix:
                yield prefix[:-1], value
            elif name == "hydra.sweeper.params":  # Its keys have dots of their own.
                yield name, value
            elif isinstance(value, Mapping) and (name not in self.keys or self.keys[name].option):
                yield from self._flat(value, f"{name}.")
            elif isinstance(value, list | tuple):
                yield name, [os.fspath(item) if isinstance(item, Path) else item for item in value]
            else:
                yield name, os.fspath(value) if isinstance(value, Path) else value

    def _option(self, group: Key, typed: str | list[str] | None) -> str:
        """The name by which Hydra finds an option. The user's files are handed to it through its store."""
        if isinstance(typed, list):
            return f"[{','.join(self._option(group, each) for each in typed)}]"
        is_experiment = group.name == "experiment"
        if typed is None and is_experiment:
            return self._store("experiment", "null", [], {})
        if typed is None:
            raise InputError(f"{group.name}= needs an option here, not null.")
        if (group.name, typed) in self.stored or typed in options(group.name):
            return self.stored.get((group.name, typed), typed)
        own = self._own_files(group.name)
        if typed in own and group.name in OPEN_GROUPS:
            return typed
        path = own.get(typed) or Path(os.path.expanduser(typed))
        if not os.path.isfile(path):
            if is_experiment and typed in options(f"experiment/{self.verb}"):
                return f"{self.verb}/{typed}"
            known = self._known(group.name)
            if path.suffix or len(path.parts) > 1 or not known:
                raise InputError(f"{group.name}= names {typed}, and there is no such file.")
            advice = "Several values need --multirun." if "," in typed else suggestion(typed, known)
            raise InputError(f"There is no {group.name} '{typed}'. {advice}")
        values = dict(read_yaml(path))
        try:
            if not isinstance(defaults := values.pop("defaults", []), list):
                raise InputError("`defaults` must be a list.")
            defaults = [entry for entry in defaults if entry != "_self_"]
            if is_experiment:
                return self._store_experiment(typed, defaults, values)
            flat = dict(self._flat(values, f"{group.name}."))
            base = flat.pop(group.name, None if group.name in OPEN_GROUPS else group.option)
            return self._store(group.name, typed, defaults or [base] * bool(base), flat)
        except (InputError, OmegaConfBaseException) as error:
            raise InputError(f"{path}: {str(error).splitlines()[0]}") from None

    def _store_experiment(self, typed: str, defaults: list[Any], values: dict[str, Any]) -> str:
        """An experiment may be written as Hydra's are, or as the keys that one would type."""
        overridden = {
            name: option for entry in defaults if isinstance(entry, dict) for name, option in entry.items()
        }
        flat = {name.removeprefix("override").strip(" /"): option for name, option in overridden.items()}
        flat |= dict(self._flat(values))
        defaults = [entry for entry in defaults if not isinstance(entry, dict)]
        for name in [name for name in flat if "/" in name or (name in self.keys and self.keys[name].option)]:
            option = flat.pop(name)
            if name in self.keys and isinstance(option, str):
                # Its settings go with the option, in case the command line chooses another.
                settings = {inner: flat.pop(inner) for inner in list(flat) if inner.startswith(f"{name}.")}
                self.stored.pop((name, option), None)  # What another experiment made of it.
                option = self._store(name, option, [self._option(self.keys[name], option)], settings)
            defaults.append({f"override /{name}": option})
        return self._store("experiment", typed, defaults, flat)

    def _store(self, group: str, typed: str, defaults: list[Any], flat: dict[str, Any]) -> str:
        node = OmegaConf.create({"defaults": defaults})
        for name, value in flat.items():
            if self._key(name) and name in self.keys and not interpolates(value):
                value = checked(self.keys[name], value)
            OmegaConf.update(node, name.removeprefix(f"{group}."), value)
        name = f"file_{zlib.crc32(ascii((typed, node)).encode())}"
        ConfigStore.instance().store(name, node, group, package="_global_" if group == "experiment" else None)
        self.stored[group, typed] = name
        return name


@cache
def _store_schemas(verb: str) -> None:
    store = ConfigStore.instance()
    store.store(f"{verb}_schema", _structured(VERBS[verb]))
    for key in keys_of(VERBS[verb]).values():
        for option, schema in key.schemas.items():
            node = OmegaConf.structured(_structured(schema))
            OmegaConf.set_struct(node, False if key.name in OPEN_GROUPS else None)
            store.store(option, node, f"schema/{key.name}")


def _structured(schema: type) -> type:
    """A dataclass for OmegaConf, which knows no literals and few unions. `checked` sees to those."""
    members: list[tuple[str, Any, Any]] = []
    for each in fields(schema):
        if key := keys_of(schema).get(each.name):
            annotation = each.type if each.type in _SCALARS else Any
            members.append((each.name, annotation, field(default_factory=partial(copy, key.default))))
        else:
            inner = _structured(each.type)  # type: ignore[arg-type]
            members.append((each.name, inner, field(default_factory=inner)))
    return make_dataclass(schema.__name__, members)


@contextmanager
def own_hydra() -> Iterator[None]:
    """Set aside a calling program's Hydra, and turn the errors of ours into one line."""
    earlier = GlobalHydra.instance().hydra, HydraConfig.instance().cfg
    GlobalHydra.instance().clear()
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        lines = [str(error).strip().splitlines()[0], *str(error.__cause__ or "").splitlines()[:1]]
        if isinstance(error, MissingConfigException) and error.options:
            lines.append(suggestion(Path(str(error.missing_cfg_file)).name, error.options))
        raise InputError(" ".join(lines)) from None
    finally:
        GlobalHydra.instance().hydra, HydraConfig.instance().cfg = earlier


def job_config(config: DictConfig) -> DictConfig:
    return OmegaConf.masked_copy(config, [str(name) for name in config if name != "hydra"])


def resolved(verb: str, config: DictConfig) -> dict[str, Any]:
    """A job's config as plain values, with every interpolation filled in."""
    if missing := [key for name, key in keys_of(VERBS[verb]).items() if OmegaConf.is_missing(config, name)]:
        wanted = " and ".join(f"{key.name}= ({key.help})" for key in reversed(missing))
        raise InputError(f"{verb} needs {wanted}. See bbtrain {verb} --help.")
    with own_hydra():
        HydraConfig.instance().set_config(config)
        return OmegaConf.to_container(job_config(config), resolve=True)  # type: ignore[return-value]


def settings_from(verb: str, config: DictConfig) -> Any:
    """The verb's dataclass, with every value checked."""
    keys, values = all_keys(verb), resolved(verb, config)

    def check(name: str, value: Any) -> Any:
        if isinstance(value, dict) and (name not in keys or keys[name].option):
            return {inner: check(f"{name}.{inner}", item) for inner, item in value.items()}
        if isinstance(value, dict):
            value = {unquote(str(inner)): item for inner, item in value.items()}
        return checked(keys[name], value) if name in keys else value

    settings = {}
    for each in fields(VERBS[verb]):
        if each.name in values:
            value = check(each.name, values[each.name])
            settings[each.name] = each.type(**value) if is_dataclass(each.type) else value  # type: ignore[operator]
    return VERBS[verb](**settings)


def verb_settings(verb: str, **values: Any) -> Any:
    """The settings that `bbtrain verb key=value ...` would get."""
    return settings_from(verb, Composer(Request(verb), values).config())
