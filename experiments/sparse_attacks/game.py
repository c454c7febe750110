"""The game among the examples of a batch, who share one budget."""

from torch import Tensor, nn

import torchgnep as tg
from experiments.sparse_attacks.task import Examples


def attack_game(
    network: nn.Module, batch: Examples, radius: float, effort: float
) -> tg.Game:
    """Return the game of the population ``"attackers"``, one for each example.

        attacker i minimises   p_i(d_i) + effort * |d_i|**2 / 2,
        and all share          sum_i |d_i|_1 <= radius * attackers.

    The probability p_i of the true class is flat for an example that is misclassified
    already, and for one that is far from it. That leaves the budget to the others. A
    change is stated as a rise and a fall, so that the budget is linear.
    """

    def cost(x: tg.Profile) -> Tensor:
        changes = _net_changes(x["attackers"])
        work = effort / 2 * changes.square().sum(-1)
        return batch.margins(network, changes).sigmoid() + work

    count, *shape = batch.room.shape
    total = radius * batch.attackers()
    return tg.Game(
        {"attackers": tg.Population(count, shape, cost, tg.Box(0, batch.room))},
        {"budget": tg.Inequality(lambda x: x["attackers"].sum() - total)},
    )


def game_attack(
    network: nn.Module, batch: Examples, radius: float, steps: int, effort: float
) -> Tensor:
    """Return the attackers' changes after ``steps`` steps of their game."""
    solution = tg.AMPAL.fixed(steps)(attack_game(network, batch, radius, effort))
    changes = _net_changes(solution["attackers"])
    # Fixed steps meet a constraint only approximately, and the comparison must be fair.
    spent, total = changes.abs().sum(), radius * batch.attackers()
    return changes * (total / spent) if spent > total else changes


def _net_changes(parts: Tensor) -> Tensor:
    rise, fall = parts.unbind(-2)
    return rise - fall
