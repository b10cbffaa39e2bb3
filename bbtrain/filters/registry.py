"""The built-in estimators, by name."""

from collections.abc import Mapping
from typing import Any

from bbtrain.filters.bank.size_bank import SizeBank
from bbtrain.filters.baselines import BearingAngle, BearingOnly, FixedSize
from bbtrain.filters.bearing_box import BearingBox
from bbtrain.filters.interface import Estimator, Setting
from bbtrain.runtime.errors import InputError

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (FixedSize, BearingOnly, BearingAngle, BearingBox, SizeBank)
}


def estimator_class(name: str) -> type[Estimator]:
    if name not in ESTIMATORS:
        raise InputError(f"estimator={name} is unknown; use one of {', '.join(ESTIMATORS)}.")
    return ESTIMATORS[name]


def learned_settings(kind: type[Estimator], motion: str, learned: Mapping[str, Any]) -> dict[str, Setting]:
    """What a model stores for this estimator. Of an earlier filter's, only the retired settings.

    The others were fitted together with them, and would spoil the present defaults.
    """
    stored = learned.get(kind.name, {}).get(motion, {})
    return {key: stored[key] for key in kind.retired.get(motion, ()) if key in stored} or dict(stored)


def build_estimator(name: str, motion: str, **settings: Setting) -> Estimator:
    return estimator_class(name)(motion, **settings)
