"""The second-order test at a point that lies on kinks.

With its slope held fixed, a kink neither holds a player nor repels it. So each is
rounded off in a way that keeps its slope at the point (Moreau's envelope). A convex
kink then curves up steeply, a concave one down, and the judge's usual test applies.
"""

import torch
from torch import Tensor

from torchgnep.linalg.batched import length
from torchgnep.model.game import Game
from torchgnep.problem.problem import Problem
from torchgnep.reductions.kinks.interception import unwrapped
from torchgnep.reductions.kinks.rewriting import rewritten
from torchgnep.reductions.kinks.sites import Site
from torchgnep.reductions.kinks.supports import Kink
from torchgnep.reductions.kinks.survey import PROBE, Pooled, Survey, by_site


def rounded(survey: Survey, is_tight: Pooled) -> Problem:
    """Return the problem with the ``is_tight`` kinks rounded off."""
    if not any(tight.any() for tight in is_tight.values()):
        return survey.problem
    return survey.problem.rewritten(_rounded(survey, is_tight))


def _rounded(survey: Survey, is_tight: Pooled) -> Game:
    """Return the game with ``max(s @ u - width * |s - slope|**2 / 2)`` at each kink."""
    widths = {p: (PROBE * r).masked_fill(r == 0, 1) for p, r in survey.rates.items()}
    # A point may have come to a concave kink from one side, and descend on the other.
    slopes = {
        p: s.where(survey.weights[p] > 0, p.support.slope(s.new_zeros(p.width)))
        for p, s in survey.solved.items()
    }
    for pool, s in slopes.items():  # The width must outweigh a power's cost of slopes.
        bend = length(pool.support.gain(torch.zeros_like(s), 2 * s)) / length(s)
        widths[pool] = widths[pool] + bend.nan_to_num_(0, 0)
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
