"""The verbs, their keys and their choices, read as text from configs/ so that help needs no slow import."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_ORDER = (
    "demo", "inspect", "calibrate", "label", "import", "simulate", "train", "finetune", "ladder",
    "eval", "detect", "estimate", "export", "track", "summarise", "reproduce",
)  # fmt: skip

_KEY = re.compile(r"(?P<indent> *)(?P<name>\w+):(?P<default>.*?)(?:\s+#\s*(?P<comment>.*))?")
_INCLUDE = re.compile(r"(?P<name>\w+)(?::\s*(?P<option>\w+))?")


@dataclass(frozen=True)
class Key:
    name: str
    default: str
    comment: str
    is_group: bool = False

    @property
    def choices(self) -> list[str]:
        """The only values allowed, where the comment lists them as `a | b | c`."""
        listed = re.search(r"[\w-]+(?: ?\| ?[\w-]+)+", self.comment)
        return re.findall(r"[\w-]+", listed[0]) if listed else []


def verbs() -> list[str]:
    """The configs that show an example, in the order of a project's work."""
    found = [path.stem for path in CONFIGS.glob("*.yaml") if "\n# Example: " in path.read_text("utf-8")]
    return [verb for verb in _ORDER if verb in found] + sorted(set(found) - set(_ORDER))


def heading(verb: str) -> tuple[str, str]:
    """What a verb does and an example, from the first two lines of its config."""
    purpose, example = (CONFIGS / f"{verb}.yaml").read_text(encoding="utf-8").splitlines()[:2]
    return purpose.lstrip("# "), example.lstrip("# ").removeprefix("Example: ")


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def keys_of(config: str) -> dict[str, Key]:
    """The keys of a config such as `train` or `estimator/size_bank`, then those of the files it includes."""
    keys: dict[str, Key] = {}
    included: dict[str, Key] = {}
    parents: list[tuple[int, str]] = []
    for line in (CONFIGS / f"{config}.yaml").read_text(encoding="utf-8").splitlines():
        key = _KEY.fullmatch(line)
        if key:
            parents = [parent for parent in parents if parent[0] < len(key["indent"])]
            parents.append((len(key["indent"]), key["name"]))
        name = ".".join(part for _, part in parents)
        if name == "defaults":
            entries, _, comment = line.removeprefix("defaults:").partition("#")
            for entry in _INCLUDE.finditer(entries):
                if entry["option"]:
                    keys[entry["name"]] = Key(entry["name"], entry["option"], comment.strip(), is_group=True)
                elif entry["name"] != "_self_":
                    included |= keys_of(str(Path(config).with_name(entry["name"])))
        elif key and key["default"].strip():
            keys[name] = Key(name, key["default"].strip(), key["comment"] or "")
    for name, base in included.items():
        own = keys.get(name, base)
        keys[name] = replace(own, comment=own.comment or base.comment)
    return keys


def suggestion(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the nearest known word, else `otherwise`, else all of them."""
    names = {name.lower(): name for name in known}
    word = word.lower()
    nearest = [name for name in names if word in (name, name.rpartition(".")[2])]
    nearest += difflib.get_close_matches(word, names, n=1)
    nearest += [name for name in names if len(word) > 2 and (name.startswith(word) or word.startswith(name))]
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return otherwise or f"Choose from {', '.join(names.values())}."
