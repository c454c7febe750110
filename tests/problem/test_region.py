"""Neighbours with the same set are projected in one call, and must not notice."""

import pytest
import torch

import torchgnep as tg
from tests.small_games import close, double, leaf, slopes

TARGETS = [[[3.0, 0.5], [0.2, 0.9], [-1.0, 2.0]], [[0.1, 0.3], [2.0, 2.5], [1.0, -4.0]]]


def nearest(targets, domains):
    """Each player wants its target, with a stiffness of its own."""
    stiffness = double([1, 1, 30, 30, 0.1, 0.1])
    q = -stiffness * targets.flatten(-2)
    return tg.QuadraticGame(stiffness.diag(), q, [2, 2, 2], domains)


@pytest.mark.parametrize("kind", [tg.Simplex, tg.Budget, tg.Ball])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (1, 1, 2), (2, 1, 1)])
def test_each_player_gets_its_own_projection(solve, kind, sizes):
    targets, domains = double(TARGETS), [kind(size) for size in sizes]
    expected = [domain.project(targets[:, i]) for i, domain in enumerate(domains)]
    close(solve(nearest(targets, domains)).x, torch.cat(expected, -1))


@pytest.mark.parametrize("totals", [1.5, [1.5, 2.5]])
def test_a_shared_total_gets_the_gradient_of_all(solve, totals):
    total = leaf(totals)
    solution = solve(nearest(double(TARGETS), tg.Simplex(total)))
    close(slopes(solution.x, total), torch.full_like(total, 6 / total.numel()))


def test_each_player_keeps_its_own_step_under_entropy(solve):
    costs = double([[0, 1], [50, 49], [0.3, 0]])
    M = double([0, 0, 0, 0, 0, 0]).diag()
    game = tg.QuadraticGame(M, costs.flatten(), [2, 2, 2], tg.LogitSimplex(0.5))
    close(solve(game).x, (-costs / 0.5).softmax(-1).flatten())
