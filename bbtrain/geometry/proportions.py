"""A cuboid's proportions from pictures of its corners, for labels that were clicked and give no sides."""

import numpy as np
import torch
from scipy.optimize import minimize

from bbtrain.geometry.lift import lift
from bbtrain.runtime.geometry.cuboid import apparent_size
from bbtrain.runtime.geometry.views import looking_along

MAX_VIEWS = 200


def fit_proportions(rays: np.ndarray) -> np.ndarray:
    """The sides, with length 1, that best fit the corners' rays [n, 8, 3]; NaN without any."""
    if not len(rays):
        return np.full(3, np.nan)
    rays = rays[:: -(-len(rays) // MAX_VIEWS)]
    across = looking_along(rays.reshape(-1, 3))[..., :2].swapaxes(-1, -2).reshape(-1, 8, 2, 3)
    # Residuals are measured in hundredths of the object's size.
    weights = torch.tensor(across * 100 / apparent_size(rays[..., :2]).clip(1e-9)[:, None, None, None])

    def cost(log_ratios: np.ndarray) -> float:
        sides = torch.tensor(np.exp([0, *log_ratios])).expand(len(rays), 3)
        return float(lift(torch.tensor(rays), weights, sides).reduced_chi2.log1p().mean())

    simplex = [[0, 0], [-0.5, 0], [0, -0.5]]
    found = minimize(
        cost, simplex[0], method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 1e-3}
    )
    return np.exp([0, *found.x])
