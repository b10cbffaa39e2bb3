"""Which columns of a table are a pose, going by names such as pos_x, q_RS_w or field.pose.position.x."""

import re
from collections import defaultdict
from typing import NamedTuple

from bbtrain.formats.pose_logs.samples import METRES, RADIANS
from bbtrain.runtime.io.clock import name_and_unit

_POSITION = "t|p|pos|position|trans|translation|loc|location"
_ROTATION = "q|quat|quaternion|o|ori|orient|orientation|r|rot|rotation|att|attitude"
_PATTERNS = (  # In each, the first group is the body and the second the axis.
    ("position", re.compile(r"()p_[a-z]{2}_[a-z]_([xyz])")),  # EuRoC
    ("quaternion", re.compile(r"()q_[a-z]{2}_([xyzw])")),
    ("position", re.compile(rf"(?:(.*)_)?(?:{_POSITION})_?([xyz])")),
    ("quaternion", re.compile(rf"(?:(.*)_)?(?:{_ROTATION})_?([xyzw])")),
    ("numbered", re.compile(r"(?:(.*)_)?(?:q|quat|quaternion)_?([0-3])")),
    ("indexed", re.compile(r"(?:(.*)_)?(?:pos|position|translation)_?([0-2])")),  # PX4
    ("position", re.compile(rf"(?:(.*)_)?([xyz])_?(?:{_POSITION})")),
    ("quaternion", re.compile(rf"(?:(.*)_)?([xyzw])_?(?:{_ROTATION})")),
    ("euler", re.compile(rf"(?:(?:{_ROTATION}|euler)_|(.*?)_(?:(?:{_ROTATION}|euler)_)?)?(roll|pitch|yaw)")),
    ("position", re.compile(r"(?:(.*)_)?([xyz])")),
    ("quaternion", re.compile(r"(?:(.*)_)?(w)")),
)
_ROTATIONS = {"quaternion": tuple("xyzw"), "numbered": tuple("1230"), "euler": ("yaw", "pitch", "roll")}


class PoseColumns(NamedTuple):
    prefix: str  # What the names of this body's columns start with.
    position: list[int]
    rotation: list[int]  # x y z w, or yaw pitch roll; empty in a log of positions alone
    kind: str  # quaternion, numbered (q0 to q3) or euler


def split_unit(heading: str) -> tuple[str, str]:
    """A unit stands in brackets, or ends the name as in x_mm."""
    name, unit = name_and_unit(heading)
    stem, _, suffix = name.rpartition("_")
    return (stem, suffix) if stem and suffix in METRES | RADIANS else (name, unit)


def find_poses(headings: list[str]) -> list[PoseColumns]:
    groups: dict[str, dict[str, dict[str, int]]] = defaultdict(lambda: defaultdict(dict))
    for column, heading in enumerate(headings):
        name = split_unit(heading[:200])[0]
        for kind, pattern in _PATTERNS:
            if match := pattern.fullmatch(name):
                groups[match[1] or ""][kind].setdefault(match[2], column)
                break
    found = []
    for prefix, group in groups.items():
        if len(group["indexed"]) == 3 and not group["position"]:
            group["position"] = {axis: group["indexed"][str(i)] for i, axis in enumerate("xyz")}
        kinds = [kind for kind, axes in _ROTATIONS.items() if set(axes) <= set(group[kind])]
        if kinds and set("xyz") <= set(group["position"]):
            rotation = [group[kinds[0]][axis] for axis in _ROTATIONS[kinds[0]]]
            found.append(PoseColumns(prefix, [group["position"][axis] for axis in "xyz"], rotation, kinds[0]))
    if not found and not any(group[kind] for group in groups.values() for kind in _ROTATIONS):
        placed = {
            prefix: group["position"] for prefix, group in groups.items() if len(group["position"]) == 3
        }
        return [PoseColumns(prefix, [own[axis] for axis in "xyz"], [], "") for prefix, own in placed.items()]
    return found
