import numpy as np
import pytest
import torch

from bbtrain.detectors.size_head import SizeHead
from bbtrain.runtime.tracking.priors import Priors, SizePrior

PRIOR = SizePrior(length=0.4, spread=0.6, diagonal=0.6)


def trained_head(objects, tells):
    """Each object has looks of its own. Only if they tell do unseen objects share their rule."""
    torch.manual_seed(0)

    def views(count):
        looks = torch.randn(count, 16).repeat(400 // count, 1)
        offset = looks[:, 0] if tells else torch.randn(count).repeat(400 // count)
        return looks + 0.05 * torch.randn_like(looks), 0.6 * (0.6 * offset).exp()

    head, classes, (features, true) = SizeHead(16, [PRIOR]), torch.zeros(400).long(), views(objects)
    optimiser = torch.optim.Adam(head.parameters(), 0.01)
    for _ in range(300):
        optimiser.zero_grad()
        head.loss(features, classes, true).backward()
        optimiser.step()
    head.requires_grad_(False).doubt.zero_()
    features, true = views(400)
    found, spread = head(features, classes).T
    head.calibrate(classes.numpy(), (found / true).log().numpy(), spread.numpy())
    features, true = views(400)
    found, spread = head(features, classes).T
    return (found / true).log(), spread


@pytest.mark.parametrize(("objects", "tells"), [(400, True), (20, False)], ids=["seen", "learned by heart"])
def test_the_spread_is_narrow_only_where_looks_tell_the_size_of_unseen_objects(objects, tells):
    error, spread = trained_head(objects, tells)
    assert spread.median() < 0.3 if tells else spread.median() > 0.55
    assert (error.abs() < 2 * spread).float().mean() > 0.88


def test_a_wide_sigma_does_not_excuse_a_wrong_size():
    def pull(log_sigma):
        head = SizeHead(16, [PRIOR])
        head.output.bias.data[1] = log_sigma
        head.loss(torch.ones(1, 16), torch.zeros(1).long(), torch.tensor([0.1])).backward()
        return head.output.bias.grad[0].item()

    assert pull(1.5) == pytest.approx(pull(-3)) and pull(1.5) > 0


def test_a_track_starts_from_the_surest_of_the_users_word_its_looks_and_its_class():
    sides, unknown = np.array([2.0, 1, 2]), np.full(2, np.nan)

    def guess(looks, size=None, spread=None):
        found = Priors({"quad": PRIOR}, size, spread).of_object("quad", sides, np.array(looks))
        return pytest.approx(found.length), found.spread, found.source

    assert guess(unknown) == guess([0.3, 0.9]) == (0.4, 0.6, "guess")
    assert guess([0.3, 0.05]) == (0.2, 0.05, "looks")
    assert guess([0.3, 0.05], size=1) == (1, 0.7, "guess")
    assert guess([0.3, 0.05], size=1, spread=0.02) == (1, 0.02, "given")
