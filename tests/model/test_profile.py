"""Populations, and their members' view of each other through ``x.total``."""

import pytest
import torch

import torchgnep as tg
from tests.small_games import close, double, leaf, slopes

MARGINS = double([10, 8, 9])
W = double([[1, 0.5, 0], [0.2, 2, 0.1], [0, 0.4, 1]])


def firms(cost, shape=(), **options):
    return tg.Game({"firms": tg.Population(3, shape, cost)}, **options)


def test_members_compete_and_do_not_collude(solve):
    # Cournot: x_i + total = m_i, so the total is sum(m) / 4.
    margins = MARGINS.clone().requires_grad_()
    solution = solve(firms(lambda x: x["firms"] * (x.total("firms") - margins)))
    close(solution["firms"], MARGINS - 27 / 4)
    close(slopes(solution.x[0], margins), [0.75, -0.25, -0.25])


@pytest.mark.parametrize(
    ("weights", "matrices"),
    [
        ([1, 2, 0.5], double([1, 2, 0.5]).expand(2, 3, 3)),
        (W[:2, None] + 1, (W[:2, None] + 1).expand(2, 3, 3)),
        (W, W.expand(2, 3, 3)),
        (torch.stack([W, W.T]), torch.stack([W, W.T])),
        (W.to_sparse(), W.expand(2, 3, 3)),
        (W[1:2].to_sparse(), W[1].expand(2, 3, 3)),
    ],
    ids=["vector", "vectors", "matrix", "matrices", "sparse", "sparse vector"],
)
def test_weighted_totals_of_vector_members(solve, weights, matrices):
    margins = torch.stack([MARGINS, 1 - MARGINS], -1)

    def cost(x):
        return (x["firms"] * (x.total("firms", weights) - margins)).sum(-1)

    # Each member counts its own weight twice: once in the price, once in its slope.
    jacobian = matrices + matrices.diagonal(0, 1, 2).diag_embed()
    exact = torch.linalg.solve(jacobian, margins.expand(2, 3, 2))
    close(solve(firms(cost, 2, batch_shape=2))["firms"], exact)


def test_a_population_equals_its_members_stated_one_by_one(solve):
    def profit(own, total, margin, tax):
        return own * (total.square() / 10 + tax - margin)

    def state(total):
        return tg.Player((), lambda x: (x["tax"] - total(x).sum() / 5) ** 2)

    def together(x):
        return profit(x["firms"], x.total("firms"), margins, x["tax"])

    def total(x):
        return x["0"] + x["1"] + x["2"]

    def apart(i):
        return lambda x: profit(x[str(i)], total(x), margins[i], x["tax"])

    margins, box = leaf([10, 8, 3]), tg.Box(0)
    population = tg.Game(
        {
            "firms": tg.Population(3, (), together, box),
            "tax": state(lambda x: x.total("firms")),
        },
        {"cap": tg.Inequality(lambda x: x.total("firms") - 5)},
    )
    players = tg.Game(
        {
            **{str(i): tg.Player((), apart(i), box) for i in range(3)},
            "tax": state(total),
        },
        {"cap": tg.Inequality(lambda x: total(x) - 5)},
    )
    one, other = solve(population), solve(players)
    close(one.x, other.x)
    close(one.multipliers["cap"][0], other.multipliers["cap"])
    close(slopes(one.x[0], margins), slopes(other.x[0], margins))


def test_a_population_given_by_its_gradient(solve):
    population = tg.Population(
        3, (), gradient=lambda x: x["firms"] + x.total("firms") - MARGINS
    )
    close(solve(tg.Game({"firms": population})).x, MARGINS - 27 / 4)


def test_each_member_has_its_own_simplex(solve):
    totals = double([1, 2, 3])
    population = tg.Population(
        3, 3, lambda x: x["firms"].square().sum(-1), tg.Simplex(totals)
    )
    close(solve(tg.Game({"firms": population}))["firms"], totals.expand(3, 3).T / 3)


@pytest.mark.parametrize("count", [2, 34])
@pytest.mark.parametrize(
    "others",
    [
        lambda v: v.sum(-1, keepdim=True),
        lambda v: v.roll(1, -1),
        lambda v: v.roll(len(v) // 2, -1),
        lambda v: v[:1],
        lambda v: 1e-6 * v.flip(-1),
    ],
    ids=["sum", "neighbour", "opposite", "first", "faint"],
)
def test_reading_other_members_directly_is_refused(count, others):
    def cost(x):
        return x["firms"] * (x["firms"] + others(x["firms"]) - double(1))

    with pytest.raises(ValueError, match=r"'firms'.*x\.total"):
        tg.AMPAL()(tg.Game({"firms": tg.Population(count, (), cost)}))


def test_reading_other_members_only_above_a_threshold_is_refused():
    def cost(x):
        congestion = (x["firms"].sum(-1, keepdim=True) - 5).relu()
        return x["firms"] * (x["firms"] + congestion**2 - MARGINS)

    with pytest.raises(ValueError, match=r"'firms'.*x\.total"):
        tg.AMPAL()(firms(cost))


def test_a_cost_summed_over_members_is_refused():
    with pytest.raises(ValueError, match=r"'firms'.*each member"):
        tg.AMPAL()(firms(lambda x: x["firms"].square().sum()))


def test_weights_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(2,\).*\(3, 3\)"):
        tg.AMPAL()(firms(lambda x: x["firms"] * x.total("firms", [1, 2])))


def test_the_total_of_a_single_player_is_refused():
    with pytest.raises(ValueError, match="needs a Population"):
        tg.AMPAL()(tg.Game({"p": tg.Player(2, lambda x: x.total("p"))}))


def test_the_flat_vector_is_differentiated_in_each_players_own_part(solve):
    # Player i minimises x @ Q[i] @ x / 2 - x[i], and feels only line i of Q[i].
    Q = double([[[2, 1], [1, 9]], [[7, -1], [-1, 3]]])

    def cost(i):
        return lambda x: ((x.flat @ Q[i]) * x.flat).sum(-1) / 2 - x.flat[..., i]

    players = {"p": tg.Player((), cost(0)), "q": tg.Player((1, 1), cost(1))}
    solution = solve(tg.Game(players, batch_shape=(2, 1)))
    close(solution.x, double([2 / 7, 3 / 7]).expand(2, 1, 2))
