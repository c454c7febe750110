"""Random starts for the search of many equilibria.

They come as a ``Solution``, since Newton's method then begins at them.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.model.solution import Solution
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import working_length

# A move is between these many times its player's size, evenly in the logarithm. Short
# ones stay inside a simplex, and long ones are projected onto its faces.
_SHORTEST, _LONGEST = 0.05, 5.0
# A draw across a box reaches this share of its width beyond each bound.
_OVERHANG = 0.15


def player_sizes(problem: Problem, x: Tensor) -> Tensor:
    """Return the largest entry of each variable's player, (any, n)."""
    parts = x.split(list(problem.layout.sizes.values()), -1)
    return torch.cat([largest(part).expand_as(part) for part in parts], -1)


class Starts:
    """Draws starts in the light of the equilibria that are known so far.

    ``pattern`` is any solution of the game, with one more batch axis in front.
    """

    def __init__(self, problem: Problem, pattern: Solution, seed: int) -> None:
        self._problem, self._pattern = problem, pattern
        self._generator = np.random.default_rng(seed)
        self._tried: set[tuple[int, ...]] = set()

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._problem.template)

    def draw(self, known: Solution, count: int) -> Solution:
        """Return ``count`` starts; up to half lie between the ``known`` equilibria."""
        points = known.x.reshape(len(known.x), self._problem.n)
        means = self._means(len(points), count // 2)
        x = torch.cat([means @ points, self._scattered(points, count - len(means))])
        starts = self._pattern._map(lambda t: t[:1].expand(count, *t.shape[1:]))
        starts.x = x.reshape(starts.x.shape)
        starts.status = torch.zeros_like(starts.status)
        starts._step_sizes = torch.ones_like(starts._step_sizes)
        for name, value in known.multipliers.items():
            prices = value.reshape(len(value), value.shape[1:].numel())
            # Where players have multipliers of their own, these choose the equilibrium.
            shares = self._generator.normal(1, 1, (count - len(means), prices.shape[1]))
            drawn = largest(prices.reshape(1, -1)) * self._tensor(shares.clip(min=0))
            drawn = torch.cat([means @ prices, drawn])
            starts.multipliers[name] = drawn.reshape(count, *value.shape[1:])
        return starts

    def _means(self, known: int, most: int) -> Tensor:
        """Return the weights, (any, known), of means of two or three known points.

        An unstable equilibrium tends to lie between others, as a pass between peaks.
        """
        rows = []
        for size in (2, 3):
            for _ in range(8 * most if known >= size else 0):
                group = tuple(sorted(self._generator.choice(known, size, False)))
                if len(rows) < most and group not in self._tried:
                    self._tried.add(group)
                    rows.append(np.bincount(group, minlength=known) / size)
        return self._tensor(np.reshape(rows, (len(rows), known)))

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
