"""A game as a variational inequality in z = (x, multipliers), on flat tensors."""

import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgnep.model import projections
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.optimality.audit import audit_hiding, audit_mixing, audit_samples
from torchgnep.optimality.batched import join_data, pick, times
from torchgnep.optimality.field import AffineField, AutogradField
from torchgnep.optimality.inspection import inspect, noise
from torchgnep.optimality.region import Region
from torchgnep.optimality.row_groups import DenseRows
from torchgnep.optimality.rows import MAX_SLACK, Rows

# Up to this size the operator's matrix is assembled, however little data fills it.
_FREE_ENTRIES = 2**26
_MAX_JOINED_BOUNDS = 2**16


@dataclass
class Work:
    """Counts that all the samples still being solved have in common."""

    gradient_evaluations: int = 0
    jacobian_products: int = 0


class Problem:
    """Find z with ``z = project(z - step * operator(z))``, for any positive step.

        operator(x, lam) = (F(x) + J(x).T @ lam, -g(x))

    These are the players' KKT conditions. The batch dimensions are merged into one.

    Attributes:
        batch: B, the number of samples.
        n: The number of variables.
        m: The number of constraint rows.
        is_affine: Whether the operator is given by matrices alone.
        has_matrix: Whether they are dense, and joined into one ``matrix``.
        may_be_aggregate: False once members are seen to act not only through sums.
        places: (B,), the samples' indices in the whole batch, if some were dropped.
        template: An empty tensor with the dtype and device of the solve.
        gradient_fault: Why the solution cannot be differentiated, or ''.
        has_learned_data: Whether any tensor of the game was seen to require a gradient.
    """

    def __init__(self, game: Game) -> None:
        with torch.enable_grad():  # Then the spy sees where a callback turns it off.
            inspection = inspect(game)
        self.game = game
        self.callbacks = inspection.callbacks
        self.template = inspection.callbacks.template
        self.layout = game._layout
        # Built in the caller's grad mode: these keep the graph to the game's data.
        self.region = Region(self.callbacks)
        self.rows = Rows(inspection)
        self.field: AffineField | AutogradField = (
            AffineField.of(game, self.template)
            if isinstance(game, QuadraticGame)
            else AutogradField(self.callbacks)
        )
        self.batch, self.n, self.m = (
            self.layout.batch,
            self.layout.size,
            self.rows.layout.size,
        )
        self.is_affine = isinstance(self.field, AffineField) and self.rows.is_linear
        self.has_matrix = self._suits_matrix()
        # Bounds on all of z save operations; on a large game they would cost memory.
        self._joins_bounds = not self.region.coupled and self.n <= _MAX_JOINED_BOUNDS
        self.may_be_aggregate = bool(game._populations)
        self.work = Work()
        self.places: Tensor | None = None
        self._noise: dict[tuple[int, int], Tensor] = {}
        self.gradient_fault = ""
        self.has_learned_data = inspection.has_learned_data
        with torch.no_grad():
            self._audit(inspection.may_hide)

    def _audit(self, may_hide: bool) -> None:
        if not self.batch or self.is_affine:
            return
        x = self.plain_point()
        audit_mixing(self.callbacks, x, period=17)
        if may_hide:
            other = self.region.project(x + self.noise(1))

            def slope(v: Tensor) -> Tensor:
                return self.operator(self.join(v, v.new_ones(len(v), self.m)))

            self.gradient_fault = audit_hiding(self.callbacks, slope, x, other)
        if self.batch > 1 and not self.gradient_fault:
            audit_samples(self.callbacks, x, period=17)

    def audit_answer(self, x: Tensor) -> None:
        """Check populations again at the answer: a cost may read others only there."""
        if self.batch and self.game._populations:
            audit_mixing(self.callbacks, x, period=19)

    def plain_point(self) -> Tensor:
        """Return a small positive x in the domains: most callbacks hold there."""
        return self.region.project((0.2 * self.noise(0).abs()).expand(self.batch, -1))

    def data_versions(self) -> list[int]:
        """Return how often each dense matrix has been changed in place."""
        matrices = [self.field.M] if isinstance(self.field, AffineField) else []
        matrices += [
            group.A for group in self.rows.groups if isinstance(group, DenseRows)
        ]
        return [matrix._version for matrix in matrices]

    def noise(self, seed: int, size: int | None = None) -> Tensor:
        """Return fixed random numbers of size about 1, (1, size or n)."""
        key = (seed, self.n if size is None else size)
        if key not in self._noise:
            self._noise[key] = noise(key[1], seed, self.template)
        return self._noise[key]

    def gradient(self, x: Tensor) -> Tensor:
        """Return the pseudo-gradient F(x), (B, n)."""
        self.work.gradient_evaluations += 1
        return self.field(x)

    def operator(self, z: Tensor) -> Tensor:
        """Return ``(F + J.T @ lam, -g)``, (B, n + m). It has a graph if ``z`` has."""
        if not self.m:
            return self.gradient(z)
        # One product, not three.
        if "matrix" in vars(self) and not torch.is_grad_enabled():
            self.work.gradient_evaluations += 1
            return times(z, self.matrix.mT).add_(self.offset)
        x, multipliers = self.split(z)
        values, pull = self.rows.linearize(x)
        return self.join(self.gradient(x) + pull(multipliers, True), -values)

    def project(
        self, u: Tensor, step: Tensor, softness: Tensor | None = None
    ) -> Tensor:
        """Project onto the domains and the multipliers' signs. All are (B, n + m).

        ``step`` and ``softness`` are as in ``Region.project``.
        """
        is_learned = self.region.is_learned and torch.is_grad_enabled()
        if softness is None and self._joins_bounds and not is_learned:
            if not u.requires_grad:
                return torch.clamp(u, *self.bounds)
            fixed = u.detach()
            return torch.where(self.is_free(fixed), u, fixed.clamp(*self.bounds))
        x, multipliers = self.split(u)
        floor = self.rows.floor
        if softness is None:
            x = self.region.project(x, step)
            # A multiplier of exactly 0 counts as pinned: its row is slack.
            return self.join(x, multipliers.masked_fill(multipliers <= floor, 0))
        soft = projections.soft_relu(multipliers, softness[:, self.n :])
        x = self.region.project(x, step, softness[:, :1])
        return self.join(x, torch.where(floor == 0, soft, multipliers))

    def is_free(self, u: Tensor) -> Tensor:
        """Tell which entries of ``u`` no bound or sign pins, (B, n + m)."""
        if self._joins_bounds:
            return (u >= self._least_free) & (u <= self.bounds[1])
        (x, multipliers), region = self.split(u), self.region
        inside = (x >= region.lower) & (x <= region.upper)
        return self.join(
            inside & (region.lower < region.upper), multipliers > self.rows.floor
        )

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper bounds on z, (B or 1, n + m or 1), detached."""
        lower, upper = self.region.lower.detach(), self.region.upper.detach()
        if not self.m:
            return lower, upper
        floor = self.rows.floor[None]
        return (
            join_data([lower.expand(-1, self.n), floor], -1),
            join_data(
                [upper.expand(-1, self.n), torch.full_like(floor, torch.inf)], -1
            ),
        )

    @cached_property
    def _least_free(self) -> Tensor:
        """The least values that count as free. A multiplier of 0 is pinned."""
        lower, upper = self.bounds
        least = torch.where(lower < upper, lower, torch.inf)
        least[:, self.n :] += torch.finfo(least.dtype).tiny
        return least

    @cached_property
    def offset(self) -> Tensor:
        """The operator at zero, if ``has_matrix``."""
        assert isinstance(self.field, AffineField)
        (rows,) = self.rows.groups or (None,)
        if not isinstance(rows, DenseRows):
            return self.field.q.detach()
        slack = rows.b.detach().clamp(max=MAX_SLACK - self.rows.floor)
        return join_data([self.field.q.detach(), slack], -1)

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variables and the multipliers."""
        x, multipliers = z.split_with_sizes((self.n, self.m), -1)
        return x, multipliers

    def join(self, x: Tensor, multipliers: Tensor) -> Tensor:
        """Return z."""
        return torch.cat([x, multipliers], dim=-1) if self.m else x

    def _suits_matrix(self) -> bool:
        """Tell whether there is a dense matrix, not far larger than the data."""
        groups = self.rows.groups
        if not isinstance(self.field, AffineField) or not all(
            isinstance(group, DenseRows) for group in groups
        ):
            return False
        data = [self.field.M, *(g.weighted for g in groups if isinstance(g, DenseRows))]
        entries = max(part.shape[0] for part in data) * (self.n + self.m) ** 2
        return entries <= max(_FREE_ENTRIES, 8 * sum(part.numel() for part in data))

    @cached_property
    def matrix(self) -> Tensor:
        """The operator's Jacobian, (B or 1, n + m, n + m), if ``has_matrix``."""
        assert isinstance(self.field, AffineField)
        if not self.m:
            return self.field.M.detach().contiguous()
        (rows,) = self.rows.groups
        assert isinstance(rows, DenseRows)
        M, A, weighted = self.field.M.detach(), rows.A.detach(), rows.weighted.detach()
        size = self.n + self.m
        matrix = M.new_empty(max(len(M), len(A), len(weighted)), size, size)
        sizes = self.n, self.m
        top, bottom = (
            part.split_with_sizes(sizes, 2)
            for part in matrix.split_with_sizes(sizes, 1)
        )
        top[0].copy_(M)
        top[1].copy_(weighted.mT)
        bottom[0].copy_(A).neg_()
        bottom[1].zero_()
        return matrix

    @property
    def can_select(self) -> bool:
        """Whether samples can be dropped. Callbacks always need the whole batch."""
        return self.is_affine and not self.region.coupled

    def select(self, index: Tensor) -> "Problem":
        """Return the problem of the samples in ``index``, if ``can_select``."""
        assert isinstance(self.field, AffineField)
        chosen = copy.copy(self)
        for name in ("matrix", "offset", "_least_free"):
            if name in vars(self):
                setattr(chosen, name, pick(getattr(self, name), index))
        chosen.bounds = pick(self.bounds[0], index), pick(self.bounds[1], index)
        chosen.batch = len(index)
        chosen.places = index if self.places is None else self.places[index]
        chosen.field = self.field.select(index)
        chosen.rows = self.rows.select(index)
        chosen.region = self.region.select(index)
        return chosen
