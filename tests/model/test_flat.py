"""``x.flat`` among many players, who share one joined tensor."""

import pytest
import torch

import torchgnep as tg
from tests.draws import random
from tests.small_games import close, slopes


@pytest.mark.parametrize(("count", "batch"), [(100, (2,)), (200, ())])
def test_many_scalar_players_take_few_evaluations(count, batch):
    W = random(count, count) / (3 * count**0.5)
    q, calls = random(*batch, count, seed=1).requires_grad_(), []

    def player(i):
        def cost(x):
            calls.append(i)
            return x[f"p{i}"] * (x[f"p{i}"] + x.flat @ W[i] - q[..., i])

        return tg.Player((), cost)

    game = tg.Game({f"p{i}": player(i) for i in range(count)}, batch_shape=batch)
    solution = tg.AMPAL()(game)
    exact = q @ (W + (2 + W.diag()).diag()).inverse().T
    close(solution.x, exact)
    assert len(calls) <= 10 * count
    close(slopes(solution.x.sin(), q), slopes(exact.sin(), q))


def crowd(join, a, shapes, mask):
    """Players of these shapes, and members, who all read ``join(x)``."""
    batch, n = a.shape[:-1], a.shape[-1]
    W = random(len(shapes), n, seed=2) / n

    def player(i, shape):
        def cost(x):
            own, z = x[f"p{i}"].reshape(*batch, -1), join(x)
            return (z - a).square().sum(-1) + own.sum(-1) * (z @ W[i]).sin()

        return tg.Player(shape, cost, tg.Box(-1, 1))

    def member(x):
        return (x["m"] - x["p0"][..., None] - a[..., :3]) ** 2

    players = {f"p{i}": player(i, shape) for i, shape in enumerate(shapes)}
    if mask is not False:
        players["m"] = tg.Population(3, (), member, mask=mask)
    cap = tg.Inequality(lambda x: join(x).sum(-1) + 1)
    return tg.Game(players, {"cap": cap}, batch_shape=batch)


@pytest.mark.parametrize(
    ("batch", "repeats", "mask"),
    [
        ((), 3, False),
        ((2, 3), 1, False),
        ((2, 3), 3, None),
        ((2,), 3, torch.tensor([[True, False, True], [False, True, True]])),
    ],
    ids=["alone", "few players", "population", "mask"],
)
@pytest.mark.parametrize(
    "solver", [tg.AMPAL(), tg.AMPAL.fixed(5)], ids=["exact", "fixed"]
)
def test_flat_is_the_players_joined_by_hand(solver, batch, repeats, mask):
    def by_hand(x):
        return torch.cat([x[name].reshape(*batch, -1) for name in x], -1)

    n = 7 * repeats + (0 if mask is False else 3)
    a, shapes = random(*batch, n).requires_grad_(), [(), (2,), (2, 2)] * repeats
    found, expected = (
        solver(crowd(join, a, shapes, mask)).x for join in (lambda x: x.flat, by_hand)
    )
    close(found, expected)
    close(slopes(found.sin(), a), slopes(expected.sin(), a), atol=1e-6)


def test_a_member_may_not_read_its_fellows_through_flat():
    players = {
        f"p{i}": tg.Player((), lambda x: x.flat.square().sum()) for i in range(9)
    }
    players["m"] = tg.Population(3, (), lambda x: x["m"] * (x["m"] + x.flat.sum() - 1))
    with pytest.raises(ValueError, match="total"):
        tg.AMPAL()(tg.Game(players))
