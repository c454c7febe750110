"""Kuhn poker in sequence form."""

import torch
from torch import Tensor

from torchgnep.games._data import GameData, nonnegative
from torchgnep.games._pickling import picklable
from torchgnep.model.constraints import Equality
from torchgnep.model.data import Data
from torchgnep.model.domains import Box
from torchgnep.model.game import Game
from torchgnep.model.players import Player
from torchgnep.model.profile import Profile
from torchgnep.pytorch.wrappers import all_samples


@picklable
def kuhn_poker(*, ante: Data = 1.0, bet: Data = 1.0, deal: Data | None = None) -> Game:
    """Two players get one card each and may bet once; the higher card wins.

    The players ``"first"`` and ``"second"`` are ``(cards, 4)``, from the lowest card
    up. An entry is the probability that the player makes a whole sequence of moves:

        first:  check, bet, check and then fold, check and then call
        second: check or bet after a check, fold or call after a bet

    The equalities ``"first_plan"`` and ``"second_plan"``, ``(cards, 2)``, make these
    add up. The first player's expected gain, -1/18 with the defaults, is
    ``game.players["second"].cost(solution)``. The game is monotone.

    Args:
        ante: ``(*batch,)``, what each player stakes before the deal.
        bet: ``(*batch,)``, the size of a bet.
        deal: ``(*batch, cards, cards)``, in proportion to the probability that the
            first player gets card i and the second card j. Equal cards split the pot.
            By default there are three cards, one of each.
    """
    data = GameData(
        ante=nonnegative(ante),
        bet=nonnegative(bet),
        deal=nonnegative(
            [[0, 1, 1], [1, 0, 1], [1, 1, 0]] if deal is None else deal,
            "cards",
            "cards",
        ),
    )
    total = data["deal"].sum((-2, -1), keepdim=True)
    if all_samples(total == 0).any():
        raise ValueError("deal is all zero. Give some pair of cards a positive chance.")
    chance, cards = data["deal"] / total, data.sizes["cards"]
    showdown = chance.tril(-1) - chance.triu(1)

    def expected(weights: Tensor, own: Tensor, other: Tensor) -> Tensor:
        return (own[..., :, None] * weights * other[..., None, :]).sum((-2, -1))

    def first_gain(x: Profile) -> Tensor:
        checks, bets, folds, calls = x["first"].unbind(-1)
        rival_checks, rival_bets, rival_folds, rival_calls = x["second"].unbind(-1)
        for_ante = (
            expected(showdown, checks, rival_checks)
            + expected(chance, bets, rival_folds)
            - expected(chance, folds, rival_bets)
        )
        called = expected(showdown, bets, rival_calls)
        called = called + expected(showdown, calls, rival_bets)
        return data["ante"] * for_ante + (data["ante"] + data["bet"]) * called

    def first_plan(x: Profile) -> Tensor:
        checks, bets, folds, calls = x["first"].unbind(-1)
        return torch.stack([checks + bets - 1, folds + calls - checks], -1)

    def second_plan(x: Profile) -> Tensor:
        return x["second"].reshape(*data.batch_shape, cards, 2, 2).sum(-1) - 1

    return Game(
        {
            "first": Player((cards, 4), lambda x: -first_gain(x), Box(0)),
            "second": Player((cards, 4), first_gain, Box(0)),
        },
        {
            "first_plan": Equality(first_plan, binds="first"),
            "second_plan": Equality(second_plan, binds="second"),
        },
        batch_shape=data.batch_shape,
    )
