import pytest
import torch

from bbtrain import ClipFilter, Measurement, build_estimator, depth_losses, run_filter
from bbtrain.filters.registry import ESTIMATORS
from support.scenarios import drone
from support.synthetic import DRIFTING, detect

FLIGHT, GUESS = drone(40), torch.tensor([0.15, 0.25, 0.6]).double()
TRUTH = torch.from_numpy(FLIGHT.depth)[:, None]


def gradients(run, estimator, clips, rows):
    """Of the summed loss: by the settings as one vector, and by the positions."""
    own = Measurement(*(field[:, rows] for field in clips))
    position = own.position.requires_grad_()
    loss = depth_losses(run(own, GUESS[rows], 0 * GUESS[rows] + 0.7), TRUTH.expand(-1, len(rows))).sum()
    *settings, by_position = torch.autograd.grad(
        loss, [*estimator.parameters(), position], materialize_grads=True
    )
    return torch.cat([each.flatten() for each in settings]), by_position


@pytest.mark.parametrize("motion", ["generic", "multicopter"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_clips_gradient_is_the_true_one_cut_down_to_the_median(name, motion):
    estimator, clips = build_estimator(name, motion), detect([FLIGHT] * 3, DRIFTING, 0)
    alone = [gradients(lambda *given: run_filter(estimator, *given), estimator, clips, [k]) for k in range(3)]
    found = gradients(ClipFilter(estimator), estimator, clips, [0, 1, 2])
    for own, limited, joined in zip(zip(*alone, strict=True), found, (sum, torch.column_stack), strict=True):
        norms = torch.stack([each.norm() for each in own])
        shares = (norms.median() / norms).clamp(max=1).nan_to_num(0)
        expected = joined([share * each for share, each in zip(shares, own, strict=True)])
        torch.testing.assert_close(limited, expected, rtol=1e-5, atol=1e-8)


def test_a_clip_that_overflows_does_not_spoil_the_others():
    estimator, clips = build_estimator("bearing_box", "multicopter"), detect([FLIGHT] * 3, DRIFTING, 0)
    clips.position[20, 0], clips.seen[20, 0] = torch.inf, True
    settings, _ = gradients(ClipFilter(estimator), estimator, clips, [0, 1, 2])
    torch.testing.assert_close(settings, gradients(ClipFilter(estimator), estimator, clips, [1, 2])[0])
    assert settings.any()
