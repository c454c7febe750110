"""An AMP step must not wait for the device: on a GPU that would be its whole cost."""

import pytest
import torch
from scipy.optimize import brentq
from scipy.special import wrightomega

import torchgnep as tg
from tests.counting import WAITS, Operations
from tests.draws import random
from tests.small_games import close
from torchgnep.problem.problem import Problem
from torchgnep.solvers import outer

MASK = [True, False, True, True]
# With the most operations that a projection may take, views included.
DOMAINS = {
    "simplex": (tg.Simplex(), 12),
    "masked": (tg.Simplex(allowed=MASK), 14),
    "budget": (tg.Budget(1), 16),
    "ball": (tg.Ball(1), 11),
    "l1": (tg.L1Ball(1), 19),
    "capped": (tg.CappedSimplex(2, 1), 70),
    "logit": (tg.LogitSimplex(0.1, allowed=MASK), 170),
}


def game(domain):
    row = {"row": tg.LinearInequality(torch.ones(1, 8).cumsum(1), [9])}
    return tg.QuadraticGame(torch.eye(8), random(3, 8), [4, 4], domain, row)


@pytest.mark.parametrize("name", DOMAINS)
def test_a_step_waits_for_nothing(name, monkeypatch):
    seen, step = Operations(), outer.amp_step

    def watched(*arguments):
        with seen:
            return step(*arguments)

    monkeypatch.setattr(outer, "amp_step", watched)
    solver = tg.AMPAL(polish=False, max_iterations=3, on_failure="ignore")
    solver(game(DOMAINS[name][0]))
    assert seen.counts
    assert not WAITS & set(seen.counts)


def test_the_counter_sees_a_wait():
    with Operations() as seen:
        bool(torch.ones(2).any())
    assert WAITS & set(seen.counts)


@pytest.mark.parametrize("name", DOMAINS)
def test_a_projection_takes_few_operations(name):
    domain, most = DOMAINS[name]
    region, u = Problem(game(domain)).region, random(3, 8)
    step = torch.ones_like(u)
    with torch.no_grad(), Operations() as seen:
        region.project(u, step)
    assert seen.counts.total() <= most


@pytest.mark.parametrize("width", [2, 10, 3000])
@pytest.mark.parametrize("weight", [1e-8, 1e-4, 1e-2, 10])
@pytest.mark.parametrize("lead", [0.5, 1, 1 + 1e-7, 1 + 1e-3])
def test_a_fixed_number_of_steps_finds_the_entropic_level(width, weight, lead):
    """A leader with a crowd just at the level is the slowest case."""
    u = torch.zeros(width, dtype=torch.float64)
    u[0] = lead

    def x(level):
        shifted = (u - level) / weight - torch.tensor(weight, dtype=u.dtype).log()
        return weight * wrightomega(shifted.numpy()).real

    level = brentq(lambda t: x(t).sum() - 1, -2, 200, xtol=1e-16)
    close(tg.LogitSimplex(weight)._prox(u, u.new_ones(())), x(level), atol=1e-11)
