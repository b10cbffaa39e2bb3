"""A narrow residual network, for simulated data, where many cheap steps teach more than pretraining does."""

from itertools import pairwise

from torch import Tensor, nn
from torchvision.models.resnet import BasicBlock
from torchvision.ops import Conv2dNormActivation

COMPACT = "compact"  # Its name as a backbone.
WIDTHS = (16, 32, 64, 128)  # At strides 2, 4, 8 and 16.


class CompactNet(nn.Module):
    """Gives its features at strides 8 and 16, as a timm backbone does."""

    def __init__(self, blocks_per_stage: int) -> None:
        super().__init__()
        self.stem = Conv2dNormActivation(3, WIDTHS[0], stride=2)
        self.stages = nn.ModuleList(
            nn.Sequential(
                Conv2dNormActivation(before, width, stride=2),
                *(BasicBlock(width, width) for _ in range(blocks_per_stage)),
            )
            for before, width in pairwise(WIDTHS)
        )

    def forward(self, pixels: Tensor) -> list[Tensor]:
        fine = self.stages[1](self.stages[0](self.stem(pixels)))
        return [fine, self.stages[2](fine)]
