"""Sort the words of a command line into a verb, flags and keys."""

from dataclasses import dataclass, field

from bbtrain.commands.shell.catalogue import keys_of, suggestion, verbs
from bbtrain.runtime.errors import InputError

_FLAGS = ("--help", "--version", "--multirun", "--config-dir", "--cfg")
_SHORT_FLAGS = {"-h": "--help", "-m": "--multirun", "-cd": "--config-dir", "-c": "--cfg", "-V": "--version"}


@dataclass
class Request:
    verb: str | None = None
    keys: dict[str, str] = field(default_factory=dict)  # Values exactly as typed.
    launcher: list[str] = field(default_factory=list)  # Hydra's own overrides of its launcher.
    config_dir: str | None = None
    flags: set[str] = field(default_factory=set)

    def words(self) -> list[str]:
        """The command line that asks for this as a single job."""
        search = [f"--config-dir={self.config_dir}"] if self.config_dir else []
        return [str(self.verb), *search, *(f"{key}={value}" for key, value in self.keys.items())]


def parse_request(words: list[str]) -> Request:
    request = Request()
    remaining = list(words)
    while remaining:
        word = remaining.pop(0)
        name, equals, value = word.partition("=")
        if word.startswith("-"):
            _take_flag(request, _SHORT_FLAGS.get(name, name), value, remaining)
        elif word == "help":
            request.flags.add("--help")
        elif equals and name.lstrip("+").startswith(("hydra/launcher", "hydra.launcher.")):
            request.launcher.append(word)
        elif equals:
            request.keys[name.lstrip("+")] = value
        elif request.verb is None:
            if word not in verbs():
                raise InputError(f"There is no verb '{word}'. {suggestion(word, verbs())}")
            request.verb = word
        else:
            raise InputError(f"'{word}' is not key=value. Put quotes around a value that has spaces.")
    if request.verb is None and request.keys:
        raise InputError(f"The command has no verb. Choose from {', '.join(verbs())}.")
    if request.launcher and "--multirun" not in request.flags:
        raise InputError(f"{request.launcher[0]} needs --multirun.")
    return request


def _take_flag(request: Request, flag: str, value: str, remaining: list[str]) -> None:
    if flag not in _FLAGS:
        key = flag.lstrip("-").replace("-", "_")
        if request.verb and key in keys_of(request.verb):
            raise InputError(f"Keys take no dashes: write {key}={value or 'VALUE'}.")
        advice = suggestion(flag, _FLAGS, "Keys are written key=value; --help lists them.")
        raise InputError(f"There is no flag {flag}. {advice}")
    request.flags.add(flag)
    if flag == "--config-dir":
        if not value and not remaining:
            raise InputError("--config-dir needs a folder.")
        request.config_dir = value or remaining.pop(0)
    elif flag == "--cfg" and remaining[:1] == ["job"]:  # Hydra's habit.
        remaining.pop(0)
