"""The settings of release 7106f33's bank, whose modes and states were others. They are still accepted."""

import logging
from functools import cache

from bbtrain.filters.interface import Setting, logarithm

_BOTH = ("prior", "drift_scale", "bearing_drift")
RETIRED = {
    "generic": (*_BOTH, "start_sideways", "start_climb", "acceleration", "sideways", "climb", "grip"),
    "multicopter": (*_BOTH, "tilt_sigma", "pitch_sigma", "tilt_drift", "coherent_drift", "tilt_bias"),
}
_MODES = {"generic": 4, "multicopter": 3}


def without_retired(motion: str, settings: dict[str, Setting]) -> dict[str, Setting]:
    """Leave out, with a note, what has vanished, and lists with a value for each of the former modes."""
    gone = [
        key
        for key, value in settings.items()
        if key in RETIRED.get(motion, ())
        or (isinstance(value, list | tuple) and len(value) == _MODES.get(motion))
    ]
    for key in gone:
        logarithm(key, settings[key], [1.0] * _MODES[motion])
    if gone:
        _note(", ".join(sorted(gone)))
    return {key: value for key, value in settings.items() if key not in gone}


@cache
def _note(keys: str) -> None:
    logging.getLogger(__name__).warning(
        "These settings are an earlier size_bank's, and have no effect: %s. finetune fits the present ones.",
        keys,
    )
