"""Convex costs whose slope or curvature has no bound, away from the unit scale."""

import pytest
import torch

import torchgnep as tg
from tests.draws import DTYPES


def likelihood(scale, dtype):
    generator = torch.Generator().manual_seed(0)
    R = torch.randn(8, 4, 6, generator=generator).to(dtype)
    S = scale * R @ R.mT

    def cost(x):
        return (S * x["u"]).sum((-2, -1)) - x["u"].logdet()

    player = tg.Player((4, 4), cost, tg.SemidefiniteCone())
    return tg.Game({"u": player}, batch_shape=(8,)), S.inverse()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1e-2, 1e3])
def test_a_log_determinant_is_solved_in_any_units(scale, dtype):
    game, answer = likelihood(scale, dtype)
    found = tg.AMPAL()(game)["u"]
    torch.testing.assert_close(scale * found, scale * answer, atol=1e-3, rtol=1e-3)


def test_an_ill_conditioned_matrix_is_not_solved_by_its_large_terms():
    game, answer = likelihood(1, torch.float32)
    way = torch.tensor([1.0, -1, 1, 0.5])
    start = answer + 1e6 * way.outer(way)
    solver = tg.AMPAL(max_iterations=0, polish=False, on_failure="ignore")
    assert not solver(game, {"u": start}).converged.any()


def test_a_warm_start_on_the_tip_of_a_power_moves_on():
    def game(wish):
        def cost(x):
            steps = x["u"].diff().abs() ** 1.1
            return (x["u"] - wish).square().sum() / 2 + 0.7 * steps.sum()

        return tg.Game({"u": tg.Player(2, cost)})

    wish = torch.tensor([1.0, 1.02], dtype=torch.float64)
    earlier = tg.AMPAL()(game(wish))
    # The entries stay all but equal, so their sum is that of the wishes.
    found = tg.AMPAL()(game(wish + 1e-3), earlier).x
    torch.testing.assert_close(found, torch.full_like(wish, 1.011))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_faint_curvature_is_no_proof_of_divergence(dtype):
    M = torch.tensor([1, 1e-12], dtype=dtype).diag()
    game = tg.QuadraticGame(M, -torch.ones(2, dtype=dtype), [2], tg.Box(0))
    solver = tg.AMPAL(polish=False, max_iterations=100, on_failure="ignore")
    assert solver(game).status != tg.Status.DIVERGED


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("temperature", [0.03, 0.003])
def test_a_tree_of_one_move_each_is_the_logit_matrix_game(temperature, dtype):
    A = torch.randn(8, 5, 5, generator=torch.Generator().manual_seed(0)).double()
    payoffs = torch.nn.functional.pad(A, (1, 0, 1, 0)).to(dtype)
    tree = tg.games.sequence_form(payoffs, [(0, 5)], [(0, 5)], temperature=temperature)
    want = tg.AMPAL()(tg.games.matrix_game(A, temperature=temperature))["row"]
    found = tg.AMPAL(max_iterations=100)(tree)["first"][:, 1:]
    torch.testing.assert_close(found.double(), want, atol=1e-4, rtol=0)


def test_a_masked_payoff_in_a_tree_is_refused():
    with pytest.raises(ValueError, match="out of its information set"):
        tg.games.sequence_form([[0], [-1e20], [1]], [(0, 2)], [])
