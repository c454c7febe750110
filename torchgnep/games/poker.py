"""Kuhn poker in sequence form."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchgnep.games._data import GameData, nonnegative
from torchgnep.games._pickling import picklable
from torchgnep.games.trees import Tree, expected_gain
from torchgnep.model.constraints import Equality
from torchgnep.model.data import Data
from torchgnep.model.domains import Box
from torchgnep.model.game import Game
from torchgnep.model.players import Player
from torchgnep.model.profile import Profile
from torchgnep.pytorch.wrappers import all_samples

# The places of a card's sequences, by their last moves.
_CHECK, _BET, _FOLD, _CALL = range(4)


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

    at_ante, called = data["ante"][..., None, None], data["bet"][..., None, None]
    leaves = {
        (_CHECK, _CHECK): at_ante * showdown,
        (_BET, _FOLD): at_ante * chance,
        (_FOLD, _BET): -at_ante * chance,
        (_BET, _CALL): (at_ante + called) * showdown,
        (_CALL, _BET): (at_ante + called) * showdown,
    }
    none = chance.new_zeros(()).expand(leaves[_BET, _CALL].shape)
    rows = [[leaves.get((a, b), none) + none for b in range(4)] for a in range(4)]
    payoffs = torch.stack([torch.stack(row, -1) for row in rows], -3)
    payoffs = payoffs.flatten(-2).flatten(-3, -2)

    def first_gain(x: Profile) -> Tensor:
        return expected_gain(x["first"].flatten(-2), payoffs, x["second"].flatten(-2))

    def plan(name: str, parents: Sequence[int]) -> Equality:
        sets = [pair for parent in parents for pair in ((0, 2), (parent, 2))]
        flows = Tree(name, sets).flows(chance)[1:].T

        def excess(x: Profile) -> Tensor:
            own = flows[0] + x[name].flatten(-2) @ flows[1:]
            return own.reshape(*data.batch_shape, cards, 2)

        return Equality(excess, binds=name)

    return Game(
        {
            "first": Player((cards, 4), lambda x: -first_gain(x), Box(0)),
            "second": Player((cards, 4), first_gain, Box(0)),
        },
        {
            "first_plan": plan("first", range(1 + _CHECK, 4 * cards, 4)),
            "second_plan": plan("second", [0] * cards),
        },
        batch_shape=data.batch_shape,
    )
