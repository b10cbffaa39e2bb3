"""The built-in estimators, by name."""

from bbtrain.filters.bank.size_bank import SizeBank
from bbtrain.filters.baselines import BearingAngle, BearingOnly, FixedSize
from bbtrain.filters.bearing_box import BearingBox
from bbtrain.filters.bearing_box_paper import BearingBoxPaper
from bbtrain.filters.interface import Estimator, Setting
from bbtrain.runtime.errors import InputError

ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (FixedSize, BearingOnly, BearingAngle, BearingBoxPaper, BearingBox, SizeBank)
}


def estimator_class(name: str) -> type[Estimator]:
    if name not in ESTIMATORS:
        raise InputError(f"estimator={name} is unknown; use one of {', '.join(ESTIMATORS)}.")
    return ESTIMATORS[name]


def build_estimator(name: str, motion: str, **settings: Setting) -> Estimator:
    return estimator_class(name)(motion, **settings)
