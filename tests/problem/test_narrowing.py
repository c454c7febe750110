"""Narrowed callbacks give the rows that the whole batch gives."""

import numpy as np
import pytest
import torch
from torch import nn

import torchgnep as tg
from torchgnep.problem.field import AutogradField
from torchgnep.problem.inspection import inspect
from torchgnep.problem.narrowing import narrowed


def rand(*shape):
    return 0.5 + torch.rand(shape, dtype=torch.float64)


def results(callbacks, x):
    game = callbacks.game
    values = game._layout.split(x)
    parts = [AutogradField(callbacks)(x)]
    parts += [callbacks.prox(n, 3 * v, x.new_ones(())) for n, v in values.items()]
    parts += [
        callbacks.constraint(name, game._profile(values))
        for name, rows in game.constraints.items()
        if hasattr(rows, "fn")
    ]
    return torch.cat([part.reshape(len(x), -1) for part in parts], -1)


def check(game, *indices):
    callbacks = inspect(game).callbacks
    x, fresh = rand(2, game._layout.batch, game._layout.size).to(callbacks.template)
    with torch.no_grad():
        expected = results(callbacks, fresh)
        for index in map(torch.tensor, indices):
            callbacks = narrowed(callbacks, index, x)
            x, fresh, expected = x[index], fresh[index], expected[index]
            assert callbacks.game._layout.batch == len(index)
            torch.testing.assert_close(results(callbacks, fresh), expected)


def alone(cost, batch=4, domain=None):
    player = tg.Player(3, lambda x: cost(x["p"]), domain)
    return tg.Game({"p": player}, batch_shape=batch)


READY_MADE = {
    "auction": lambda b: tg.games.auction(
        rand(*b, 3), rand(4), rand(*b, 4), rand(*b, 3), rand(4)
    ),
    "vehicles": lambda b: tg.games.vehicles(
        rand(*b, 3, 2),
        rand(3, 2),
        rand(3, 2),
        separation=rand(*b),
        horizon=4,
        time_step=0.1,
        urgency=rand(3),
        max_acceleration=rand(3),
    ),
    "cournot": lambda b: tg.games.cournot(rand(3), rand(*b), rand(*b), rand(*b, 3)),
    "traffic": lambda b: tg.games.traffic(
        [[0, 1], [1, 2], [0, 2]], rand(*b, 1, 3), rand(3), rand(*b, 3), limits=rand(3)
    ),
    "teams": lambda b: tg.games.team_game(
        rand(*b, 3, 2, 4, 3), first_limits=rand(4), temperature=rand(*b)
    ),
}


@pytest.mark.parametrize("batch", [(7,), (3,), (4,), (2, 5)], ids=str)
@pytest.mark.parametrize("name", READY_MADE)
def test_ready_made_games_narrow_and_narrow_again(name, batch):
    torch.manual_seed(0)
    check(READY_MADE[name](batch), [2, 0], [1])


def test_data_that_broadcasts_over_part_of_the_batch():
    first, last = rand(2, 1, 3), rand(5, 3)
    check(alone(lambda p: (first * p**2 - last * p).sum(-1), (2, 5)), [9, 1, 6], [2, 0])


def test_a_network_as_wide_as_the_batch():
    layers = nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 1)
    net, shift = nn.Sequential(*layers).double(), nn.Parameter(rand(4, 3))
    check(alone(lambda p: net(p - shift)[..., 0]), [3, 1])


def test_a_custom_domain_mixed_precision_and_a_constant_gradient():
    cap, slope = rand(4, 3).float(), rand(4, 3)

    class Capped(tg.Domain):
        def project(self, x):
            return torch.minimum(x, other=cap)

    players = {
        "p": tg.Player(3, domain=Capped(), gradient=lambda x: slope),
        "q": tg.Player(3, lambda x: (x["q"] * slope).sum(-1), tg.Budget([1, 2, 3, 4])),
    }
    check(tg.Game(players, batch_shape=4), [3, 1], [0])


def test_callbacks_see_the_chosen_samples_alone():
    data, sizes = rand(4, 3), []

    def cost(p):
        sizes.append((len(p), len(data)))
        return (p * data).sum(-1)

    x = rand(4, 3)
    chosen = narrowed(inspect(alone(cost)).callbacks, torch.tensor([1, 2]), x)
    sizes.clear()
    torch.testing.assert_close(AutogradField(chosen)(x[1:3]), data[1:3])
    assert sizes == [(2, 2)]


def test_callbacks_that_need_the_whole_batch_are_not_narrowed():
    data, array = rand(4, 3), np.arange(12.0).reshape(4, 3)

    class Scaled(torch.autograd.Function):
        @staticmethod
        def forward(ctx, p):
            return p * data

        @staticmethod
        def backward(ctx, gradient):
            return gradient * data[: len(gradient)]

    costs = [
        lambda p: p.reshape(4, 3).sum(-1),
        lambda p: (p * torch.from_numpy(array[: len(p)])).sum(-1),
        lambda p: (p * (data - data.mean(0))).sum(-1),
        lambda p: (p if p.max() < 9 else p * data).sum(-1),
        lambda p: Scaled.apply(p).sum(-1),
        # Zero at the present point, whichever rows are taken.
        lambda p: ((p - 1) ** 2 * data.flip(0)).sum(-1),
    ]
    for cost in costs:
        callbacks = inspect(alone(cost)).callbacks
        assert narrowed(callbacks, torch.tensor([3, 1]), data.new_ones(4, 3)) is None
