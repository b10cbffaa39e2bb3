"""A detector: a finder for whole frames, an optional refiner for crops, and their classes."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import EntryPoint, entry_points
from typing import Any, TypeVar

import torch
from torch import nn

from bbtrain.detectors.finder import Finder
from bbtrain.detectors.refiner import Refiner
from bbtrain.detectors.size_head import SizeHead
from bbtrain.detectors.trust import TrustHead
from bbtrain.runtime.errors import InputError
from bbtrain.runtime.geometry.cuboid import ObjectClass
from bbtrain.runtime.tracking.priors import SizePrior

Network = TypeVar("Network")

# A checkpoint names its finder but cannot name code: other finders come from installed packages alone.
PLUGIN_GROUP = "bbtrain.finders"
BUILT_IN = {"pyramid": "bbtrain.detectors.pyramid:PyramidFinder", "yolo": "bbtrain.detectors.yolo:YoloFinder"}


class Detector(nn.Module):
    def __init__(
        self,
        finder: Finder,
        refiner: Refiner | None,
        classes: Sequence[ObjectClass],
        priors: Sequence[SizePrior],
        settings: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.finder, self.refiner = finder, refiner
        self.trust: TrustHead | None = None  # Fine-tuning adds it.
        self.classes = tuple(classes)
        self.priors = {kind.name: prior for kind, prior in zip(classes, priors, strict=True)}
        self.settings = copy.deepcopy(dict(settings))

    @property
    def last_network(self) -> Finder | Refiner:
        """The one whose corners the filter sees."""
        return self.finder if self.refiner is None else self.refiner

    @property
    def size_head(self) -> SizeHead | None:
        return getattr(self.refiner, "size_head", None)

    def add_size_head(self) -> None:
        if self.refiner is not None:
            self.refiner.size_head = SizeHead(self.refiner.looks_width, list(self.priors.values()))

    def add_trust(self) -> None:
        self.trust = TrustHead(self.last_network.head.summary_width).to(self.finder.symmetry.device)

    @property
    def image_size(self) -> int:
        """The longest side of a frame as the finder sees it."""
        return int(self.settings.get("image_size", 640))

    @property
    def min_score(self) -> float:
        return float(self.settings.get("min_score", 0.3))


def build_detector(
    settings: Mapping[str, Any],
    classes: Sequence[ObjectClass],
    priors: Sequence[SizePrior],
    pretrained: bool,
) -> Detector:
    """`settings` holds `finder` (its `name` and arguments), `refiner` (arguments or None), `image_size`."""
    arguments = dict(settings["finder"])
    finder = _construct(_finder_class(arguments.pop("name")), classes, pretrained, arguments)
    refining = settings.get("refiner")
    refiner = None if refining is None else _construct(Refiner, classes, pretrained, refining)
    detector = Detector(finder, refiner, classes, priors, settings)
    return detector.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def carried_over(
    start: Detector,
    settings: Mapping[str, Any],
    classes: Sequence[ObjectClass],
    priors: Sequence[SizePrior],
    pretrained: bool,
) -> Detector:
    """The networks of `start` for these classes, with a new refiner if only `settings` has one."""
    refiner = None if settings["refiner"] is None else start.settings.get("refiner") or settings["refiner"]
    settings = {**start.settings, **settings, "finder": start.settings["finder"], "refiner": refiner}
    detector = build_detector(settings, classes, priors, pretrained=False)
    if refiner is not None and start.refiner is None:
        fresh = _construct(Refiner, classes, pretrained, refiner)
        detector.refiner = fresh.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    known = [kind.name for kind in start.classes]
    kept = {row: known.index(kind.name) for row, kind in enumerate(classes) if kind.name in known}
    if len(known) == 1:  # A category is the best start for its own members, under any name.
        kept = dict.fromkeys(range(len(classes)), 0)
    weights = detector.state_dict()
    for key, given in start.state_dict().items():
        own = weights.get(key)
        if own is not None and any(part in key for part in (*start.finder.class_weights, "class_bias")):
            own[list(kept)] = given[list(kept.values())]
        elif own is not None and own.shape == given.shape:
            own.copy_(given)
    return detector


def _finder_class(name: str) -> type[Finder]:
    known = {point.name: point for point in entry_points(group=PLUGIN_GROUP)}
    known |= {key: EntryPoint(key, value, PLUGIN_GROUP) for key, value in BUILT_IN.items()}
    if name not in known:
        raise InputError(f"there is no finder named {name}; install its package, or use {' or '.join(known)}")
    return known[name].load()


def _construct(
    network: Callable[..., Network],
    classes: Sequence[ObjectClass],
    pretrained: bool,
    arguments: Mapping[str, Any],
) -> Network:
    try:
        inspect.signature(network).bind(classes, pretrained, **arguments)
    except TypeError as error:
        raise InputError(f"{network.__name__} {error}; correct the detector's settings") from None
    return network(classes, pretrained, **arguments)
