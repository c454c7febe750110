"""Small games with callbacks, solved through their linear models."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck

import torchgnep as tg
from tests.counting import Operations
from tests.small_games import close, double, game_g, leaf
from torchgnep.kernel.library import SWITCH
from torchgnep.solvers.stages import adaptive

F64 = torch.float64


@pytest.fixture(autouse=True)
def outer_loops(monkeypatch):
    """One entry for each run of the general solver."""
    runs, run = [], adaptive.run_rounds
    monkeypatch.delenv(SWITCH, raising=False)
    monkeypatch.setattr(
        adaptive, "run_rounds", lambda *args: runs.append(1) or run(*args)
    )
    return runs


def second_step(build):
    def step():
        solution = tg.AMPAL()(build())
        solution.x.square().sum().backward()

    step()
    with Operations() as operations:
        step()
    return operations


def test_a_training_step_of_two_players_takes_few_operations():
    def build():
        a, c = leaf([3, 4], torch.float32), leaf([2, 4], torch.float32)
        return game_g(a, c, domains=(None, tg.Box(0, 10)))

    operations = second_step(build)
    assert operations.counts.total() <= 700
    assert operations.waits <= 18


def auctions(seed, batch, bidders=10, resources=5):
    generator = torch.Generator().manual_seed(seed)

    def uniform(low, high, size):
        shares = torch.rand(batch, size, generator=generator, dtype=F64)
        return (low + (high - low) * shares).requires_grad_()

    return (
        uniform(2, 6, bidders),
        uniform(1, 3, resources),
        uniform(0.5, 1.5, resources),
        uniform(0.5, 1.5, bidders),
        uniform(1, 2.5, resources),
    )


def test_a_training_step_of_many_auctions_takes_few_operations():
    data = auctions(0, 256)
    operations = second_step(lambda: tg.games.auction(*data))
    assert operations.counts.total() <= 5000
    assert operations.waits <= 80


def curved_game(seed, domain, scale):
    """A strongly monotone game with smooth convex costs and a curved constraint."""
    generator = torch.Generator().manual_seed(seed)
    B, targets = (
        torch.randn(3, *s, generator=generator, dtype=F64) for s in [(3, 3), (2, 3)]
    )
    targets.requires_grad_()

    def cost(name, rival, sign):
        def value(x):
            own, coupling = x[name], (B @ x["b"][..., None])[..., 0] * x["a"]
            miss = own - targets[:, int(sign > 0)]
            return scale * (miss.square() + miss.cosh() + sign * coupling).sum(-1)

        return tg.Player(3, value, domain)

    disc = tg.Inequality(lambda x: (x["a"] + x["b"]).square().sum(-1) - 2.5)
    players = {"a": cost("a", "b", 1), "b": cost("b", "a", -1)}
    return tg.Game(players, {"disc": disc}, batch_shape=(3,)), targets


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 1000),
    st.sampled_from([None, tg.Box(0, 0.6), tg.Simplex(), tg.Budget(1), tg.Ball(0.7)]),
    st.sampled_from([1e-4, 1, 1e4]),
)
def test_points_and_gradients_are_those_of_the_general_solver(seed, domain, scale):
    found = []
    for solver in tg.AMPAL(), tg.AMPAL(linear_solver="krylov"):
        game, targets = curved_game(seed, domain, scale)
        solution = solver(game)
        loss = (
            solution.x.cumsum(-1).sin().sum()
            + solution.multipliers["disc"].sum() / scale
        )
        found.append([solution.x, *torch.autograd.grad(loss, targets)])
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, atol=1e-6)


def test_derivatives_match_finite_differences(outer_loops):
    def bids(*data):
        return tg.AMPAL(backward=tg.Implicit(order=2))(tg.games.auction(*data)).x

    data = auctions(1, 2, bidders=3, resources=2)
    assert gradcheck(bids, data, fast_mode=True)
    assert gradgradcheck(bids, data, fast_mode=True)
    assert not outer_loops


def test_a_saddle_goes_on_in_the_general_solver_and_spares_the_rest(outer_loops):
    bend = double([1, -1])
    player = tg.Player((), lambda x: x["x"] ** 4 / 4 + bend * x["x"] ** 2 / 2)
    solution = tg.AMPAL()(tg.Game({"x": player}, batch_shape=(2,)))
    close(solution["x"].abs(), [0, 1])
    assert outer_loops == [1]
