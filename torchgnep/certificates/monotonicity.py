"""A sampled search for two points at which a game is not monotone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgnep.certificates.inputs import examined, whole_point
from torchgnep.linalg.batched import dot, largest, length
from torchgnep.model.game import Game
from torchgnep.problem.problem import Problem
from torchgnep.problem.start import Point
from torchgnep.solvers.textbook.checks import check_count, check_number
from torchgnep.structure.derivatives import GraphJacobian, tracked

_LANCZOS_STEPS = 30
_CENTER_POINTS = 16
# As shares of the spread: the length of a pair, and of a move that stays inside.
_PAIR_LENGTH, _SHORT_MOVE = 1e-2, 1e-3


@dataclass(frozen=True)
class Monotonicity:
    """What ``check_monotonicity`` found.

    Attributes:
        refuted: ``(*batch_shape,)``, true where ``witness`` proves that the game is not
            monotone, beyond rounding error. False is evidence, and no proof.
        modulus: ``(*batch_shape,)``, ``(x - y) @ (F(x) - F(y)) / |x - y|**2`` at the
            witness: the least that was seen. NaN if F was nowhere finite.
        witness: The pair (x, y), each ``(*batch_shape, n)`` and in the domains.
    """

    refuted: Tensor
    modulus: Tensor
    witness: tuple[Tensor, Tensor]


def check_monotonicity(
    game: Game,
    around: Point | None = None,
    *,
    radius: float | None = None,
    samples: int = 16,
    seed: int = 0,
) -> Monotonicity:
    """Look for x and y in the domains with ``(x - y) @ (F(x) - F(y)) < 0``.

    As in the paper, the constraints play no part. Random pairs alone would miss a game
    that only just fails, so each sampled point is also paired with a neighbour in the
    direction in which F's Jacobian is least monotone, found by Lanczos steps.

    Args:
        game: The games.
        around: The middle of the sampled region; by default zero.
        radius: How far from there each variable is sampled. By default a bounded
            variable covers its range, and any other ``1 + max |around|``.
        samples: The number of sampled points.
        seed: Of the samples. No global generator is touched.
    """
    check_count("samples", samples, least=1)
    if radius is not None:
        check_number("radius", radius, above=0)
    with examined(game) as problem:
        middle = whole_point(problem, 0.0 if around is None else around)
        sampler = _Sampler(problem, problem.region.project(middle), radius, seed)
        x = sampler.interior()
        least, witness = torch.full_like(x[:, :1], torch.inf), (x, x)
        refuted = torch.zeros_like(least, dtype=torch.bool)
        for _ in range(samples):
            x = sampler.interior()
            move = _PAIR_LENGTH * sampler.spread * _softest_direction(sampler, x)
            for y in (problem.region.project(x + move), sampler.interior()):
                ratio, proves = _judge(problem, x, y)
                better = (proves & ~refuted) | ((proves == refuted) & (ratio < least))
                least, refuted = torch.where(better, ratio, least), refuted | proves
                witness = x.where(better, witness[0]), y.where(better, witness[1])
    shape = game.batch_shape
    return Monotonicity(
        refuted.reshape(shape),
        least.masked_fill(least == torch.inf, torch.nan).reshape(shape),
        (witness[0].reshape(*shape, problem.n), witness[1].reshape(*shape, problem.n)),
    )


class _Sampler:
    """Draws points, (B, n), from the relative interior of the domains."""

    def __init__(
        self, problem: Problem, middle: Tensor, radius: float | None, seed: int
    ) -> None:
        self.problem = problem
        self._generator = np.random.default_rng(seed)
        lower, upper = problem.region.lower, problem.region.upper
        reach = 1 + largest(middle) if radius is None else radius
        self._lower = torch.maximum(lower, middle - reach)
        self._upper = torch.minimum(upper, middle + reach)
        if radius is None:
            is_bounded = (upper - lower).isfinite()
            self._lower = torch.where(is_bounded, lower, self._lower)
            self._upper = torch.where(is_bounded, upper, self._upper)
        points = [self._projected() for _ in range(_CENTER_POINTS)]
        self._center = torch.stack(points).mean(0)
        self.spread = largest(torch.stack(points).std(0))

    def uniform(self) -> Tensor:
        """Return (1, n) numbers between 0 and 1."""
        drawn = self._generator.random((1, self.problem.n))
        return torch.from_numpy(drawn).to(self.problem.template)

    def _projected(self) -> Tensor:
        return self.problem.region.project(
            self._lower.lerp(self._upper, self.uniform())
        )

    def interior(self) -> Tensor:
        """Return a point off the boundary, so that every direction is open."""
        return self._center.lerp(self._projected(), 0.95)


def _field(problem: Problem, x: Tensor) -> Tensor:
    """Return F(x), with the slope of any cost that a domain carries."""
    gradient = problem.gradient(x)
    with torch.enable_grad():
        point = tracked(x)
        costs = [
            player.domain._own_cost(problem.layout.split(point)[name])
            for name, player in problem.game.players.items()
            if name in problem.region.coupled and player.domain is not None
        ]
        totals = [cost.sum() for cost in costs if cost is not None]
    if not totals:
        return gradient
    return (
        gradient + torch.autograd.grad(totals, point, create_graph=x.requires_grad)[0]
    )


def _judge(problem: Problem, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ratio of a pair, and whether it is negative beyond rounding."""
    at_x, at_y, move = _field(problem, x), _field(problem, y), x - y
    product, eps = dot(move, at_x - at_y), torch.finfo(x.dtype).eps
    # F may be a small difference of large terms, of the size of its slope times x.
    terms = length(at_x - at_y) / length(move) * (length(x) + length(y))
    rounding = 100 * eps * length(move) * (length(at_x) + length(at_y) + terms)
    is_apart = length(move) > 100 * eps * length(x)
    ratio = (product / dot(move, move)).masked_fill(~is_apart, torch.nan)
    return ratio, is_apart & (product < -rounding)


def _softest_direction(sampler: _Sampler, x: Tensor) -> Tensor:
    """Return a unit v along the domains with a least ``v @ Jacobian @ v``, (B, n)."""
    problem, short = sampler.problem, _SHORT_MOVE * sampler.spread
    with torch.enable_grad():
        point = tracked(x)
        jacobian = GraphJacobian(_field(problem, point), point)

    def along(v: Tensor) -> Tensor:
        size = short / length(v)
        ends = [problem.region.project(x + sign * size * v) for sign in (1, -1)]
        return ((ends[0] - ends[1]) / (2 * size)).nan_to_num(0, 0, 0)

    def product(v: Tensor) -> Tensor:
        return along(jacobian.product(v) + jacobian.transposed(v))

    first = along((sampler.uniform() - 0.5).expand_as(x))
    return _lowest_eigenvector(product, first, min(problem.n, _LANCZOS_STEPS))


def _lowest_eigenvector(
    product: Callable[[Tensor], Tensor], v: Tensor, steps: int
) -> Tensor:
    """Run Lanczos's method from ``v``, with full reorthogonalisation."""
    basis = images = v.new_zeros(len(v), 0, v.shape[-1])
    for _ in range(steps):
        before = length(v)
        for _ in range(2):
            v = v - (v[:, None] @ basis.mT @ basis).squeeze(1)
        is_new = length(v) > torch.finfo(v.dtype).eps ** 0.5 * before
        v = torch.where(is_new, v / length(v), 0)
        basis = torch.cat([basis, v[:, None]], dim=1)
        v = product(v)
        images = torch.cat([images, v[:, None]], dim=1)
    small = basis @ images.mT
    # Once the space is exhausted the basis is padded with zeros, which must not win.
    is_padding = length(basis).squeeze(-1) == 0
    ceiling = 1 + small.abs().sum((-2, -1)).unsqueeze(-1)
    small = small + small.mT + torch.diag_embed(2 * ceiling * is_padding)
    # Not every device has this kernel, and the matrices are tiny.
    lowest: Tensor = torch.linalg.eigh(small.cpu()).eigenvectors[..., :1].to(basis)
    return (lowest * basis).sum(1)
