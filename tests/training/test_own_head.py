import re
from pathlib import Path

import numpy as np
import pytest
import torch

import bbtrain

PAGE = (Path(__file__).parents[2] / "docs" / "how-to" / "own-head.md").read_text()


def test_the_labels_corners_give_the_labels_depths(drives):
    batch = bbtrain.DatasetClips(drives, clips=4, frames=20)[0]
    found = batch.measure(batch.corners, torch.ones_like(batch.corners), batch.sides)
    known = batch.depth.isfinite()
    depth = found.position.norm(dim=-1) * batch.sides[..., 0]
    torch.testing.assert_close(depth[known], batch.depth[known], rtol=1e-3, atol=0)
    assert batch.images.shape == (20, 4, 3, 48, 48) and batch.corners[..., 0].mean(-1).std() > 1


def test_the_manuals_network_learns_metres_through_the_filter(drives):
    torch.manual_seed(0)
    program = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], program)
    _, estimator, errors = program["train"](drives, "generic", steps=150, frames=30)
    assert np.mean(errors[-10:]) < 0.3, "where the guesses err by a half"
    assert estimator.noise() != bbtrain.build_estimator("bearing_box", "generic").noise()


def test_a_class_without_tracks_is_named(drives):
    with pytest.raises(bbtrain.InputError, match="no track of Van"):
        bbtrain.DatasetClips(drives, class_name="Van")
