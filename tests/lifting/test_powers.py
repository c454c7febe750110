"""Powers between 1 and 2, whose curvature at 0 has no bound."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchgnep as tg
from tests.lifting.kinked_games import F32, F64, normal, prox
from tests.small_games import close, double, leaf, slopes

WISHES = [-2.0, -0.3, -0.01, 0.0, 0.002, 0.4, 3.0]
SPELLINGS = {
    "operator": lambda v, p: abs(v) ** p,
    "function": lambda v, p: torch.pow(torch.abs(v), p),
    "method": lambda v, p: v.abs().pow(p),
    "halved": lambda v, p: 2**p * (v.abs() / 2) ** p,
    "two hinges": lambda v, p: v.relu() ** p + (-v).clamp(min=0) ** p,
}


def shrunk(a, p, weight=1.0, fee=0.0):
    """Returns the v that minimises (v - a)**2 / 2 + weight |v|**p + fee |v|; dv/da."""

    def size(pull):
        return brentq(
            lambda r: r + weight * p * r ** (p - 1) - pull, 0, pull, xtol=1e-40
        )

    a = a.detach().double()
    pulls = (a.abs() - fee).numpy()
    r = double(np.vectorize(lambda b: size(b) if b > 0 else 0.0)(pulls))
    return a.sign() * r, 1 / (1 + weight * p * (p - 1) * r ** (p - 2))


def root(function, low, high):
    return brentq(lambda s: float(function(s)), low, high, xtol=1e-14)


@pytest.mark.parametrize(
    ("spelling", "fee"),
    [(name, fee) for name in SPELLINGS for fee in (0, 0.2) if fee or name != "halved"],
)
def test_each_way_to_write_a_power(spelling, fee):
    def term(v):
        power = SPELLINGS[spelling](v, 1.5)
        return (power + fee * v.abs() if fee else power).sum(-1)

    a = leaf(WISHES)
    found = tg.AMPAL()(prox(a, term)).x
    exact, slope = shrunk(a, 1.5, fee=fee)
    close(found, exact)
    close(slopes(found, a), slope, atol=1e-4)


@pytest.mark.parametrize(
    ("p", "dtype"), [(1.1, F64), (1.3, F64), (1.8, F64), (1.3, F32), (1.8, F32)]
)
def test_a_batch_for_each_exponent(p, dtype):
    atol = 1e-7 if dtype == F64 else 1e-4
    a = normal(4, 5, dtype=dtype).requires_grad_()
    found = tg.AMPAL()(prox(a, lambda v: (v.abs() ** p).sum(-1))).x
    exact, slope = shrunk(a, p)
    close(found, exact, atol)
    close(slopes(found, a), slope, 100 * atol)


def test_a_hinge_has_a_power_on_one_side_only():
    a = leaf([w for w in WISHES if w])
    found = tg.AMPAL()(prox(a, lambda v: (v.relu() ** 1.3).sum(-1))).x
    exact, slope = shrunk(a, 1.3)
    close(found, exact.where(a > 0, a))
    close(slopes(found, a), slope.where(a > 0, 1), atol=1e-5)


@pytest.mark.parametrize("fee", [0, 0.5])
def test_a_power_of_a_length_shrinks_the_whole_vector(fee):
    def term(v):
        power = v.norm(dim=-1) ** 1.4
        return power + fee * v.norm(dim=-1) if fee else power

    def exact(a):
        length = a.norm(dim=-1, keepdim=True)
        return a / length * shrunk(length, 1.4, fee=fee)[0]

    a = (normal(3, 4) * double([[0.01], [1], [5]])).requires_grad_()
    found, way = tg.AMPAL()(prox(a, term)).x, normal(3, 4, seed=1)
    close(found, exact(a))
    # The Jacobian of a proximal map is symmetric.
    change = (exact(a + 1e-6 * way) - exact(a - 1e-6 * way)) / 2e-6
    close(slopes(found * way, a), change, atol=1e-5)


def test_gradients_reach_the_weight_and_the_place_of_a_power():
    a, weight, place = double(WISHES), leaf(0.7), leaf([0.1] * 7)
    found = tg.AMPAL()(prox(a, lambda v: weight * ((v - place).abs() ** 1.4).sum())).x
    exact, slope = shrunk(a - place, 1.4, 0.7)
    more, less = (shrunk(a - place, 1.4, 0.7 + h)[0].sum() for h in (1e-6, -1e-6))
    close(found, place + exact)
    close(slopes(found, place), 1 - slope, atol=1e-6)
    close(slopes(found, weight), (more - less) / 2e-6, atol=1e-6)


@pytest.mark.parametrize("p", [1.2, 1.6])
def test_a_power_in_a_constraint(p):
    def exact(budget):
        price = root(lambda w: (shrunk(a, p, w)[0].abs() ** p).sum() - budget, 0.01, 9)
        return shrunk(a, p, price)[0], price

    a, budget = double(WISHES), leaf(1.0)
    game = prox(a, lambda v: 0, rows=lambda v: (v.abs() ** p).sum(-1) - budget)
    solution, (x, price) = tg.AMPAL()(game), exact(1)
    close(solution.x, x)
    close(solution.multipliers["rows"], price, atol=1e-6)
    change = (exact(1 + 1e-5)[0] - exact(1 - 1e-5)[0]).sum() / 2e-5
    close(slopes(solution.x, budget), change, atol=1e-5)


def test_members_with_powers_who_pay_for_their_total():
    def cost(x):
        v = x["v"]
        return (v - a) ** 2 / 2 + v.abs() ** 1.3 + v * (x.total("v") - v) / 50

    def play(total):  # A member's own part of the total takes away curvature.
        return shrunk((a - total / 50) / 0.98, 1.3, 1 / 0.98)

    a = (normal(50) + 0.5).index_fill(0, torch.tensor(0), 0).requires_grad_()
    found = tg.AMPAL()(tg.Game({"v": tg.Population(50, (), cost)})).x
    exact, slope = play(root(lambda s: play(s)[0].sum() - s, -50, 50))
    close(found, exact)
    close(slopes(found, a), slope / (0.98 + slope.sum() / 50), atol=1e-6)


def test_absent_members_have_no_powers():
    mask = torch.tensor([[True, True, False], [True, False, False]])
    a = normal(2, 3).masked_fill(~mask, torch.nan).requires_grad_()
    members = tg.Population(
        3, (), lambda x: (x["v"] - a) ** 2 / 2 + x["v"].abs() ** 1.3, mask=mask
    )
    found = tg.AMPAL()(tg.Game({"v": members}, batch_shape=2))["v"]
    exact, slope = shrunk(a.nan_to_num(0), 1.3)
    close(found, exact)
    close(slopes(found, a)[mask], slope[mask], atol=1e-6)
