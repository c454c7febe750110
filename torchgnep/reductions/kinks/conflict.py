"""Proves that constraints with kinks contradict each other.

The judge's proof needs slopes that cancel, and on a kink autograd's do not. The point
that violates the constraints least has such slopes. With its slope fixed, a convex kink
only gets lower, so constraints that still conflict then do so as they are written too.
"""

from functools import partial

from torch import Tensor

from torchgnep.judge.infeasibility import proves_infeasible
from torchgnep.model.profile import Profile
from torchgnep.problem.problem import Problem
from torchgnep.reductions.kinks.interception import unwrapped
from torchgnep.reductions.kinks.rewriting import rewritten
from torchgnep.reductions.kinks.sites import Site
from torchgnep.reductions.kinks.supports import Kink
from torchgnep.reductions.kinks.survey import Survey, anywhere, by_site


def least_violation(problem: Problem) -> Problem:
    """Return the game in which all players only pay for violating hard constraints."""
    game = rewritten(problem, [], lambda _: _as_it_is)
    for name, player in game.players.items():
        player.cost, player.gradient = None, partial(_no_force, name)
    game.constraints = {n: c for n, c in game.constraints.items() if c.soft is None}
    for constraint in game.constraints.values():
        constraint.binds, constraint.members, constraint.weights = None, None, {}
        constraint.shared, constraint.soft = True, 1.0
    return problem.rewritten(game)


def _as_it_is(site: Site, kink: Kink) -> None:
    return None


def _no_force(name: str, x: Profile) -> Tensor:
    return 0 * x[name]


def proves_conflict(survey: Survey, tol: float) -> Tensor:
    """Tell, (B, 1), where a solved ``least_violation`` shows that none is feasible."""
    slopes = by_site(survey.sites, survey.solved)

    def rule(site: Site, kink: Kink) -> Tensor | None:
        u, wrapped = unwrapped(kink.argument)
        if not site.fits(kink, u, len(slopes[site])):
            return None
        return kink.result(wrapped(site.as_called(slopes[site], u.shape)))

    game = rewritten(survey.problem, survey.sites, lambda _: rule)
    for constraint in game.constraints.values():
        constraint.soft = None
    fixed = survey.problem.rewritten(game)
    is_convex = ~anywhere({pool: w < 0 for pool, w in survey.weights.items()})
    return is_convex & proves_infeasible(fixed, *fixed.split(survey.z), tol)
