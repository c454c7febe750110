"""Random starts for the search of many equilibria."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.model.solution import Solution
from torchgnep.model.status import Status
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import working_length

# A move is between these many times its player's size, evenly in the logarithm. Short
# ones stay inside a simplex, and long ones are projected onto its faces.
_SHORTEST, _LONGEST = 0.1, 10.0
# A draw across a box reaches this share of its width beyond each bound.
_OVERHANG = 0.15
# So many points are drawn for each start, which is the one least like earlier ones.
_CANDIDATES = 8
# The weights with which known equilibria are combined into starts.
_RECIPES = ((1 / 2, 1 / 2), (1 / 3, 1 / 3, 1 / 3), (3.0, -2.0))


def player_sizes(problem: Problem, x: Tensor) -> Tensor:
    """Return the largest entry of each variable's player, (any, n)."""
    parts = x.split(list(problem.layout.sizes.values()), -1)
    return torch.cat([largest(part).expand_as(part) for part in parts], -1)


def as_warm(points: Solution) -> Solution:
    """Mark ``points`` as solved, since Newton's method begins at such a start."""
    points.status = torch.full_like(points.status, Status.SOLVED)
    return points


class Starts:
    """Draws starts in the light of the equilibria that are known so far.

    ``pattern`` is any solution of the game, with one more batch axis, of length 1.
    """

    def __init__(self, problem: Problem, pattern: Solution, seed: int) -> None:
        self._problem, self._pattern = problem, pattern
        self._generator = np.random.default_rng(seed)
        self._earlier: list[Tensor] = []

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._problem.template)

    def draw(self, known: Solution, count: int) -> Solution:
        """Return starts, of which up to half combine the ``known`` equilibria."""
        points = known.x.reshape(len(known.x), self._problem.n)
        weights = self._combinations(points, count // 2)
        fresh = count - len(weights)
        x = torch.cat([weights @ points, self._spread_out(points, fresh)])
        starts = as_warm(self._pattern._map(lambda t: t.expand(count, *t.shape[1:])))
        starts.x = x.reshape(starts.x.shape)
        starts._step_sizes = torch.ones_like(starts._step_sizes)
        for name, value in known.multipliers.items():
            prices = value.reshape(len(value), value.shape[1:].numel())
            drawn = self._prices(name, prices, count)
            starts.multipliers[name] = drawn.reshape(count, *value.shape[1:])
        return starts

    def _prices(self, name: str, known: Tensor, count: int) -> Tensor:
        """Return multipliers: zeros, but random ones where each player has its own.

        Their ratios then choose the equilibrium.
        """
        shape = (count, known.shape[1])
        if self._problem.game.constraints[name].shared:
            return known.new_zeros(shape)
        shares = self._tensor(self._generator.normal(1, 1, shape).clip(min=0))
        return shares * working_length(largest(known.reshape(1, -1)))

    def _combinations(self, points: Tensor, most: int) -> Tensor:
        """Return weights, (any, known), on two or three of the known points.

        An unstable equilibrium tends to lie between others, as a pass between peaks.
        So the starts lie between known points, or beyond one as seen from another.
        """
        known, choose = len(points), self._generator.choice
        recipes = [recipe for recipe in _RECIPES if len(recipe) <= known]
        rows = {
            tuple(np.bincount(choose(known, len(recipe), False), recipe, known))
            for recipe in recipes
            for _ in range(_CANDIDATES * most)
        }
        weights = self._tensor(np.reshape(sorted(rows), (len(rows), known)))
        drawn = self._projected(weights @ points)
        return weights[self._most_novel(drawn, points, min(most, len(rows) // 2))]

    def _spread_out(self, points: Tensor, count: int) -> Tensor:
        drawn = self._projected(self._scattered(points, _CANDIDATES * count))
        return drawn[self._most_novel(drawn, points, count)]

    def _projected(self, x: Tensor) -> Tensor:
        region = self._problem.region
        # A custom projection takes only the game's own batch. The solver applies it.
        return x if region.custom or not len(x) else region.project(x)

    def _most_novel(self, drawn: Tensor, points: Tensor, count: int) -> list[int]:
        """Choose each start as far as possible from the earlier and the known points.

        Distances are relative, entry by entry, so they tell faces and scales apart.
        """
        least = _SHORTEST**2 * player_sizes(self._problem, drawn)

        def distances(x: Tensor) -> Tensor:
            shares = (drawn - x).abs_() / (drawn.abs() + x.abs() + least)
            return shares.nan_to_num_(0).sum(-1)

        nearest, chosen = torch.full_like(drawn[:, 0], math.inf), []
        for x in (*points, *self._earlier):
            nearest = torch.minimum(nearest, distances(x))
        for _ in range(count):
            chosen.append(int(nearest.argmax()))
            self._earlier.append(drawn[chosen[-1]].clone())
            nearest = torch.minimum(nearest, distances(self._earlier[-1]))
        return chosen

    def _scattered(self, points: Tensor, count: int) -> Tensor:
        """Draw in turn around the origin, around known points, and across the boxes."""
        problem, generator = self._problem, self._generator
        region, shape = problem.region, (count, problem.n)
        origin = region.project(problem.template.new_zeros(1, problem.n))
        points = points if len(points) else origin
        known = points[generator.integers(len(points), size=count)]
        sizes = player_sizes(problem, known)
        sizes = torch.where(sizes > 0, sizes, working_length(largest(known)))
        logs = generator.uniform(math.log(_SHORTEST), math.log(_LONGEST), (count, 1))
        moves = sizes * self._tensor(np.exp(logs) * generator.normal(size=shape))
        shares = self._tensor(generator.uniform(-_OVERHANG, 1 + _OVERHANG, shape))
        across = region.lower + shares * (region.upper - region.lower)
        turn = torch.arange(count, device=points.device)[:, None] % 3
        x = torch.where(turn == 1, known, origin) + moves
        return torch.where((turn == 2) & across.isfinite(), across, x)
