"""Backbones by name, and their pretrained weights."""

import logging
from contextlib import suppress
from typing import Any

import timm
import torch
from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache
from jaxtyping import UInt8
from torch import Tensor, nn

from bbtrain.detectors.compact import COMPACT, WIDTHS, CompactNet
from bbtrain.runtime.errors import InputError

logger = logging.getLogger(__name__)

WEIGHTS_FILE = "model.safetensors"
TIMEOUT_SECONDS = 10
RUN = 16  # Pixels. Every width is a multiple of it.


class Backbone(nn.Module):
    """Features at strides 8 and 16. The later stages cost much and place nothing more exactly."""

    mean: Tensor
    deviation: Tensor
    to_rgb: Tensor

    def __init__(self, name: str, pretrained: bool, blocks_per_stage: int | None = None) -> None:
        super().__init__()
        statistics = pretrained_config(name)
        weights = _weights_file(name) if pretrained and name != COMPACT else None
        self.pretrained = weights is not None
        self.stages, self.channels = _stages(name, weights, blocks_per_stage)
        self.register_buffer("mean", 255 * torch.tensor(statistics.mean).view(3, 1, 1))
        self.register_buffer("deviation", 255 * torch.tensor(statistics.std).view(3, 1, 1))
        self.register_buffer("to_rgb", torch.block_diag(*[torch.eye(3).flip(0)] * RUN), persistent=False)

    def forward(self, images: UInt8[Tensor, "batch height width 3"]) -> list[Tensor]:
        # BGR to normalised RGB as one product, over runs of pixels: ONNX Runtime is slow along an axis of 3.
        scale, shift = (
            each.flatten().repeat(RUN) for each in (1 / self.deviation, -self.mean / self.deviation)
        )
        with torch.autocast(images.device.type, enabled=False):
            pixels = torch.addmm(shift, images.reshape(-1, 3 * RUN).to(shift.dtype), self.to_rgb * scale)
        return self.stages(pixels.reshape(images.shape).permute(0, 3, 1, 2))


def _stages(name: str, weights: str | None, blocks_per_stage: int | None) -> tuple[nn.Module, list[int]]:
    """The network, and the channels of its two outputs."""
    if name == COMPACT:
        return CompactNet(blocks_per_stage or 1), list(WIDTHS[-2:])
    stages = timm.create_model(
        name,
        pretrained=weights is not None,
        pretrained_cfg_overlay={"file": weights},
        features_only=True,
        out_indices=_stages_at_8_and_16(name),
    )
    for key, stage in list(stages.named_children()):
        if blocks_per_stage and key.startswith("layer") and isinstance(stage, nn.Sequential):
            setattr(stages, key, stage[:blocks_per_stage])
        if weights is not None and key in ("conv1", "bn1", "layer1"):
            stage.requires_grad_(False)  # Edge filters need no more training, and their gradient is slow.
    return stages, stages.feature_info.channels()  # type: ignore[union-attr, operator]


def pretrained_config(name: str) -> Any:
    if name == COMPACT:
        return timm.models.PretrainedCfg()
    with suppress(RuntimeError):  # For an unknown tag after the dot.
        if timm.is_model(name):
            return timm.get_pretrained_cfg(name) or timm.models.PretrainedCfg()
    raise InputError(f"timm has no backbone named {name}; try resnet18.a1_in1k or {COMPACT}")


def _stages_at_8_and_16(name: str) -> list[int]:
    try:
        with torch.device("meta"):
            probe = timm.create_model(name, features_only=True)
        strides = probe.feature_info.reduction()  # type: ignore[union-attr, operator]
        return [strides.index(8), strides.index(16)]
    except (RuntimeError, ValueError):
        raise InputError(f"the backbone {name} has no stages at strides 8 and 16; try a ResNet") from None


def _weights_file(name: str) -> str | None:
    """The cached or downloaded weights, or None, with a notice, where they cannot be had."""
    repository = getattr(timm.get_pretrained_cfg(name), "hf_hub_id", None) or f"timm/{name}"
    cached = try_to_load_from_cache(repository, WEIGHTS_FILE)
    if isinstance(cached, str):
        return cached
    try:
        # Asked first, and briefly: the download itself retries for minutes on a dead network.
        get_hf_file_metadata(hf_hub_url(repository, WEIGHTS_FILE), timeout=TIMEOUT_SECONDS)
        return hf_hub_download(repository, WEIGHTS_FILE)
    except Exception as error:  # The hub's client raises its HTTP library's errors, which vary by version.
        logger.warning(
            f"No pretrained weights for {name} ({type(error).__name__}), so training starts from random ones "
            "and needs much longer. Run once with access to huggingface.co to fetch them."
        )
        return None
