"""Game trees of two players, in sequence form (von Stengel, 1996)."""

from collections import Counter
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from torchgnep.games._data import GameData, positive, real
from torchgnep.games._pickling import picklable
from torchgnep.games._strategies import MASKING
from torchgnep.model.constraints import LinearEquality
from torchgnep.model.data import Data
from torchgnep.model.domains import Box
from torchgnep.model.game import Game
from torchgnep.model.players import Player
from torchgnep.model.profile import Profile
from torchgnep.pytorch.wrappers import all_samples

InformationSets = Sequence[tuple[int, int]]

# The entropy is that of the plan plus this share of an even one. Without it, slopes
# have no bound, and probabilities would have to be found down to 1e-300.
_TREMBLE, _TREMBLE_IN_FLOAT64 = 1e-6, 1e-9


@picklable
def sequence_form(
    payoffs: Data,
    first: InformationSets,
    second: InformationSets,
    *,
    column_payoffs: Data | None = None,
    temperature: Data | None = None,
) -> Game:
    """The players ``"first"`` and ``"second"`` each plan their moves in a game tree.

    A sequence is a list of one player's own moves. A player's variable,
    ``(sequences,)``, holds the probability that it makes all moves of each. Sequence 0
    is the empty one; the actions of the information sets follow, in their order. The
    equalities ``"first_plan"`` and ``"second_plan"``, ``(1 + information sets,)``, say
    that sequence 0 has probability 1, and that each set's actions add up to its parent.

    Args:
        payoffs: ``(*batch, sequences of first, sequences of second)``, each leaf's
            payoff times its chance. The first maximises ``first @ payoffs @ second``.
        first: For each information set, the sequence that leads to it and its number
            of actions.
        second: Likewise.
        column_payoffs: What the second maximises, in the same layout. By default
            ``-payoffs``.
        temperature: ``(*batch,)``, positive. It adds the dilated entropy,
            ``sum(x * log(x / x[parent]))``, times this to each cost. That selects the
            logit equilibrium of the game in which a player picks a whole plan at once
            (Ling, Fang and Kolter, 2018). Probabilities are right to about 1e-9, or
            1e-6 in float32, and smaller ones may be 0.
    """
    trees = {"first": Tree("first", first), "second": Tree("second", second)}
    axes = {f"sequences of {name}": tree.size for name, tree in trees.items()}
    data = GameData(
        axes,
        payoffs=real(payoffs, *axes),
        column_payoffs=real(column_payoffs, *axes),
        temperature=positive(temperature),
    )
    own = data["payoffs"]
    other = -own if column_payoffs is None else data["column_payoffs"]
    if any(all_samples(gains.abs() >= MASKING).any() for gains in (own, other)):
        raise ValueError(
            f"A payoff lies beyond {MASKING:.0e}, as a mask's does. Leave a forbidden "
            "action out of its information set instead."
        )

    def player(name: str, rival: str, gains: Tensor) -> Player:
        weights = trees[name].entropy_weights(own)
        share = _TREMBLE_IN_FLOAT64 if own.dtype is torch.float64 else _TREMBLE
        tremble = share * trees[name].even_plan(own)

        def cost(x: Profile) -> Tensor:
            loss = -expected_gain(x[name], gains, x[rival])
            if "temperature" not in data:
                return loss
            plan = x[name] + tremble
            entropy = (weights * plan * plan.log()).sum(-1)
            return loss + data["temperature"] * entropy

        return Player(trees[name].size, cost, Box(0))

    return Game(
        {
            "first": player("first", "second", own),
            "second": player("second", "first", other.mT),
        },
        {f"{name}_plan": tree.plan(own) for name, tree in trees.items()},
        batch_shape=data.batch_shape,
    )


def expected_gain(own: Tensor, payoffs: Tensor, rival: Tensor) -> Tensor:
    """Return ``own @ payoffs @ rival`` for two plans, ``(*batch, sequences)``."""
    return (own * (payoffs @ rival.unsqueeze(-1)).squeeze(-1)).sum(-1)


class Tree:
    """One player's information sets."""

    def __init__(self, name: str, sets: InformationSets) -> None:
        sets = sets.tolist() if hasattr(sets, "tolist") else sets
        is_list = isinstance(sets, list | tuple) and all(map(_is_pair, sets))
        if not is_list or any(actions < 1 for _, actions in sets):
            raise ValueError(
                f"{name} must list its information sets, each as (parent sequence, "
                "number of actions), with whole numbers and at least one action."
            )
        self._name, self._parents = name, [int(parent) for parent, _ in sets]
        self._set_of = [i for i, (_, count) in enumerate(sets) for _ in range(count)]
        self.size = 1 + len(self._set_of)
        below: dict[int, list[int]] = {}
        for sequence, i in enumerate(self._set_of, 1):
            below.setdefault(self._parents[i], []).append(sequence)
        reached = [0]
        for sequence in reached:
            reached += below.pop(sequence, [])
        self._order = reached
        for parent, (sequence, *_) in below.items():
            raise ValueError(
                f"Information set {self._set_of[sequence - 1]} of {name} has the "
                f"parent {parent}, to which no path leads from sequence 0, so this is "
                f"no tree. Name a sequence below {self.size} that does not depend on "
                "that set."
            )

    def flows(self, like: Tensor) -> Tensor:
        """Return the A with which a plan has ``A @ plan = (1, 0, ..., 0)``."""
        A = like.new_zeros(1 + len(self._parents), self.size)
        A[[0, *(i + 1 for i in self._set_of)], range(self.size)] = 1
        A[range(1, len(A)), self._parents] = -1
        return A

    def plan(self, like: Tensor) -> LinearEquality:
        """Return the equalities that make the variable a plan."""
        A = self.flows(like)
        b = torch.eye(1, len(A), dtype=A.dtype, device=A.device)[0]
        return LinearEquality(A, b, over=self._name, binds=self._name)

    def even_plan(self, like: Tensor) -> Tensor:
        """Return the plan that picks among the actions of each set alike."""
        plan, counts = [1.0] * self.size, Counter(self._set_of)
        for sequence in self._order[1:]:
            own = self._set_of[sequence - 1]
            plan[sequence] = plan[self._parents[own]] / counts[own]
        return like.new_tensor(plan)

    def entropy_weights(self, like: Tensor) -> Tensor:
        """Return w, with which the dilated entropy of a plan is ``w @ (x log x)``."""
        parents = torch.tensor(self._parents, dtype=torch.long)
        weights = 1 - parents.bincount(minlength=self.size)
        weights[0] = 0
        return weights.to(like)


def _is_pair(entry: object) -> bool:
    is_two = isinstance(entry, Sequence) and len(entry) == 2
    return is_two and all(isinstance(number, Integral) for number in entry)  # type: ignore[attr-defined]
