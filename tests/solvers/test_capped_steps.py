import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchgnep as tg


def nearest(wish, total):
    level = brentq(lambda t: np.clip(wish - t, 0, 1).sum() - total, -20, 20)
    return np.clip(wish - level, 0, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_step_may_send_all_variables_of_a_capped_simplex_to_their_bounds(dtype):
    rng = np.random.default_rng(0)
    wishes, totals = rng.normal(0, 1, (200, 6)), rng.uniform(0.5, 4, 200)

    def game(wishes):
        def cost(x):
            return (x["u"] - wishes).square().sum(-1)

        mixes = tg.CappedSimplex(torch.tensor(totals, dtype=dtype), 1.0)
        return tg.Game({"u": tg.Population(200, 6, cost, mixes)})

    far = torch.tensor(wishes, dtype=dtype)
    solution = tg.AMPAL()(game(far), start=tg.AMPAL()(game(far / 2)))

    np.testing.assert_allclose(
        solution["u"], [*map(nearest, wishes, totals)], atol=1e-5
    )
    assert solution.stats.inner_iterations == 0
    assert solution.stats.newton_steps <= 6
