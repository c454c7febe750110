"""Checks a point against the definition of an equilibrium."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.certificates.deviation import Deviation, warn_of_failures
from torchgnep.certificates.inputs import examined, whole_point
from torchgnep.judge.absolute import violation
from torchgnep.model.game import Game
from torchgnep.problem.start import Point
from torchgnep.solvers.textbook.checks import check_count

_PLAYERS_SHOWN = 8


@dataclass(frozen=True, repr=False)
class Certificate:
    """What ``verify`` found. A point is an equilibrium if both figures are 0.

    Attributes:
        regret: By player, what it gains by deviating alone: ``(*batch_shape,)``, or
            ``(*batch_shape, count)`` for a population.
        violation: ``(*batch_shape,)``, the most by which a hard constraint or a
            domain is missed.
        best_response: By player, the deviation that gains ``regret``.
        converged: By player, shaped as ``regret``: where the best response was solved
            for. Elsewhere ``regret`` is a lower bound, or NaN if there is none.
    """

    regret: dict[str, Tensor]
    violation: Tensor
    best_response: dict[str, Tensor]
    converged: dict[str, Tensor]

    @property
    def max_regret(self) -> Tensor:
        """``(*batch_shape,)``, the largest regret of any player or member."""
        dims = self.violation.dim()
        each = [r if r.dim() == dims else r.amax(-1) for r in self.regret.values()]
        return torch.stack(each).amax(0)

    def __repr__(self) -> str:
        if not self.violation.numel():
            return "Certificate(no samples)"
        worst = {name: regret.max() for name, regret in self.regret.items()}
        order = sorted(
            worst, key=lambda name: -float(worst[name].nan_to_num(torch.inf))
        )
        shown = [f"{name!r}: {worst[name]:.2g}" for name in order[:_PLAYERS_SHOWN]]
        shown += ["..."] * (len(order) > _PLAYERS_SHOWN)
        fields = [
            f"regret={{{', '.join(shown)}}}",
            f"violation={self.violation.max():.2g}",
            f"batch_shape={tuple(self.violation.shape)}",
        ]
        if failed := sum(int((~each).sum()) for each in self.converged.values()):
            fields.append(f"{failed} best responses NOT CONVERGED")
        return f"Certificate({', '.join(fields)})"


def verify(
    game: Game, point: Point, *, starts: int = 5, max_iterations: int = 5000
) -> Certificate:
    """Return each player's regret against its best response, and the violation.

        regret = cost(x) - min over feasible y of cost(y, the rivals' x)

    No multiplier of the solver's is used: each player's own problem is solved afresh.
    For a ``gradient=`` player the gradient is integrated from x to y. A deviation may
    violate a constraint as much as the point does, and a point outside the domains is
    projected first. The price of violating a soft constraint counts as cost.
    If a player's problem is not convex, the regret is a lower bound.

    Args:
        game: The games.
        point: A flat tensor, a mapping by player's name, or a ``Solution``.
        starts: The number of fixed starts of each search, the point being the first.
            One is enough if every player's problem is convex.
        max_iterations: The solver's limit for each start.

    Warns:
        SolveWarning: If a best response was not found.
    """
    check_count("starts", starts, least=1)
    with examined(game, point) as problem:
        x = whole_point(problem, point)
        missed = violation(problem, x, problem.rows.hard(problem.rows.values(x)))
        x = problem.region.project(x)
        found = {
            name: Deviation(problem, x, name).best_response(starts, max_iterations)
            for name in game.players
        }
    for name, best in found.items():
        warn_of_failures(name, best.converged)
    return Certificate(
        {name: best.gain for name, best in found.items()},
        missed.reshape(game.batch_shape),
        {name: best.point for name, best in found.items()},
        {name: best.converged for name, best in found.items()},
    )
