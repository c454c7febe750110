"""Callbacks with wrong derivatives are refused, even if only at the answer."""

import pytest
import torch

import torchgnep as tg
from tests.callbacks.single import single
from tests.small_games import close, double, leaf

TARGETS = double([[2, 5], [4, 1], [3, 3], [1, 2]])


def pooled(threshold):
    """All samples pay for the excess of their common sum. Unhindered, that is 21."""

    def cost(x):
        return (x - TARGETS).square().sum(-1) + (x.sum() - threshold).relu() ** 2

    return single(2, cost, batch_shape=4)


def test_mixing_that_begins_far_from_the_start_is_refused():
    with pytest.raises(ValueError, match="mixes the samples"):
        tg.AMPAL()(pooled(15.0))


def test_a_harmless_twin_does_not_excuse_a_game_that_mixes():
    close(tg.AMPAL()(pooled(1e3)).x, TARGETS)
    with pytest.raises(ValueError, match="mixes the samples"):
        tg.AMPAL()(pooled(-1.0))


def test_a_cost_may_not_read_its_rival_in_other_samples():
    players = {
        "buyer": tg.Player((), lambda x: (x["buyer"] - x["seller"].mean()) ** 2),
        "seller": tg.Player(2, lambda x: (x["seller"] - TARGETS).square().sum(-1)),
    }
    with pytest.raises(ValueError, match="'buyer' mixes the samples"):
        tg.AMPAL()(tg.Game(players, batch_shape=4))


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    "term",
    [
        lambda x: torch.tensor([x[1], x[0]]).square().sum(),
        lambda x: (x.detach() - 2).relu().square().sum(),
    ],
    ids=["rebuilt", "behind a hinge"],
)
def test_a_term_that_autograd_cannot_see_is_refused(term):
    with pytest.raises(ValueError, match="detached"):
        tg.AMPAL()(single(2, lambda x: (x - 4).square().sum() + 6 * term(x)))


def test_curvature_that_is_only_missed_at_the_answer_is_refused():
    class Sixth(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = 6 * x.detach() ** 5
            return x**6

        @staticmethod
        def backward(ctx, seed):
            return seed * ctx.slope

    pull = leaf(2000)
    with pytest.raises(ValueError, match="twice"):
        tg.AMPAL()(single((), lambda x: 100 * x**2 + Sixth.apply(x) - pull * x))


def test_a_detached_rival_is_named_as_the_cause():
    level = leaf(2)
    players = {
        "a": tg.Player((), lambda x: (x["a"] - 300) ** 2 + x["a"] * x["b"].detach()),
        "b": tg.Player((), lambda x: (x["b"] - level) ** 2),
    }
    with pytest.raises(ValueError, match="'a' is partly detached"):
        tg.AMPAL()(tg.Game(players))


def test_a_projection_through_a_python_number_gives_no_gradient():
    class Round(tg.Domain):
        def project(self, x):
            return x * min(1.0, 2 / max(x.norm().item(), 1e-9))

    target = leaf([5, 12])
    with pytest.raises(ValueError, match=r"projection.*detached"):
        tg.AMPAL()(single(2, lambda x: (x - target).square().sum(), Round()))


def test_a_projection_may_not_mix_samples():
    class Round(tg.Domain):
        def project(self, x):
            return 2 * x / x.norm().clamp(min=2)

    game = single(2, lambda x: (x - TARGETS).square().sum(-1), Round(), batch_shape=4)
    with pytest.raises(ValueError, match=r"projection.*mixes"):
        tg.AMPAL(max_iterations=50)(game)
