"""The second-order test at a point that lies on kinks.

With its slope held fixed, a kink neither holds a player nor repels it. So each is
rounded off in a way that keeps its slope at the point (Moreau's envelope). A convex
kink then curves up steeply, a concave one down, and the judge's usual test applies.
"""

import torch
from torch import Tensor

from torchgnep.judge import saddles
from torchgnep.judge.balance import first_order
from torchgnep.judge.terms import Terms
from torchgnep.lifting.interception import unwrapped
from torchgnep.lifting.rewriting import RewrittenProblem, rewritten
from torchgnep.lifting.sites import Site
from torchgnep.lifting.supports import Kink
from torchgnep.lifting.survey import PROBE, Pooled, Survey, by_site
from torchgnep.model.game import Game
from torchgnep.problem.derivatives import lacks_derivative


def better_point(
    survey: Survey, is_tight: Pooled, wanted: Tensor, tol: float
) -> Tensor:
    """Return x, (B, n), but with each player moved who can descend from it."""
    problem = survey.problem
    if not problem.has_costs or problem.gradient_fault:
        return survey.x
    if any(tight.any() for tight in is_tight.values()):
        problem = RewrittenProblem(_rounded(survey, is_tight), problem)
    terms = Terms(problem, survey.z)
    try:
        balance = first_order(terms, tol, torch.zeros_like(wanted))
        return saddles.better_point(terms, balance, survey.z, wanted, tol).to(survey.z)
    except RuntimeError as error:
        if not lacks_derivative(error):
            raise
        return survey.x


def _rounded(survey: Survey, is_tight: Pooled) -> Game:
    """Return the game with ``max(s @ u - width * |s - slope|**2 / 2)`` at each kink."""
    widths = {p: (PROBE * r).masked_fill(r == 0, 1) for p, r in survey.rates.items()}
    # A point may have come to a concave kink from one side, and descend on the other.
    slopes = {
        p: s.where(survey.weights[p] > 0, p.support.slope(s.new_zeros(p.width)))
        for p, s in survey.solved.items()
    }
    data = [by_site(survey.sites, part) for part in (slopes, is_tight, widths)]

    def rule(site: Site, kink: Kink) -> Tensor | None:
        (slope, tight, width), support = (part[site] for part in data), kink.support
        argument, wrapped = unwrapped(kink.argument)
        if not site.fits(kink, argument, len(slope)):
            return None
        u = site.by_sample(argument, len(slope))
        s = support.domain.project(slope + u.where(tight, 0) / width)
        loss = (width * (s - slope).square().sum(-1, True) / 2).where(tight, 0)
        s = site.as_called(s.where(tight, support.slope(u)), argument.shape)
        result, wrapped = unwrapped(kink.result(wrapped(s)))
        return wrapped(result - kink.bend * site.as_called(loss, result.shape))

    return rewritten(survey.problem, survey.sites, lambda _: rule)
