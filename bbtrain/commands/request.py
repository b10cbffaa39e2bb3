"""Sort the words of a command line into a verb, flags and keys."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from bbtrain.runtime.errors import InputError
from bbtrain.settings.keys import suggestion
from bbtrain.settings.verbs import VERB_ALIASES, VERBS, all_keys

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_SWITCHES = ("--help", "--version", "--multirun", "--resolve")
_WITH_VALUE = ("--config-dir", "--config-path", "--config-name", "--package")
_WITH_CHOICE = {
    "--cfg": ("job", "hydra", "all"),
    "--info": ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath"),
}
_FLAGS = (*_SWITCHES, *_WITH_VALUE, *_WITH_CHOICE)
_SHORT = dict(zip(("-h", "-V", "-m", "-r", "-cd", "-cp", "-cn", "-p", "-c", "-i"), _FLAGS, strict=True))


@dataclass
class Request:
    verb: str = ""
    keys: dict[str, str] = field(default_factory=dict)  # Exactly as typed.
    flags: dict[str, str] = field(default_factory=dict)

    def folder(self, flag: str) -> Path | None:
        if flag not in self.flags:
            return None
        if not os.path.isdir(folder := os.path.expanduser(self.flags[flag])):
            raise InputError(f"{flag} names {folder}, which is not a folder.")
        return Path(folder).absolute()


def parse_request(words: list[str]) -> Request:
    request, remaining = Request(), list(words)
    while remaining:
        word = remaining.pop(0)
        name, equals, value = word.partition("=")
        flag = "--help" if word == "help" else _SHORT.get(name, name)
        if flag in _FLAGS:
            request.flags[flag] = value or _flag_value(flag, remaining)
        elif equals and name.startswith("--"):  # As `wandb agent` writes them.
            request.keys[name[2:]] = "null" if value == "None" else value
        elif word.startswith("-"):
            key = name.lstrip("-").replace("-", "_")
            if request.verb and key in all_keys(request.verb):
                raise InputError(f"A key is joined to its value: write {key}=VALUE.")
            advice = suggestion(flag, _FLAGS, "Keys are written key=value; --help lists them.")
            raise InputError(f"There is no flag {flag}. {advice}")
        elif equals or word.startswith("~"):
            request.keys[name] = value
        elif request.verb:
            raise InputError(f"'{word}' is not key=value. Put quotes around a value that has spaces.")
        else:
            request.verb = VERB_ALIASES.get(word, word)
            if request.verb not in VERBS:
                raise InputError(f"There is no verb '{word}'. {suggestion(word, VERBS)}")
    if request.keys and not request.verb:
        raise InputError(f"The command has no verb. Choose from {', '.join(VERBS)}.")
    return request


def _flag_value(flag: str, remaining: list[str]) -> str:
    if choices := _WITH_CHOICE.get(flag):
        return remaining.pop(0) if remaining and remaining[0] in choices else choices[0]
    if flag in _WITH_VALUE and not remaining:
        raise InputError(f"{flag} needs a value.")
    return remaining.pop(0) if flag in _WITH_VALUE else ""


def options(group: str) -> list[str]:
    """The packaged options of a group, such as `detector` or `experiment/train`."""
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))
