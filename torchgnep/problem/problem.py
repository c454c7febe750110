"""A game as a variational inequality in z = (x, multipliers), on flat tensors."""

import copy
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgnep.model import projections
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.problem.affine import AffineOperator
from torchgnep.problem.audit import audit_hiding, audit_mixing, audit_samples
from torchgnep.problem.bounds import Bounds
from torchgnep.problem.field import AffineField, AutogradField
from torchgnep.problem.inspection import inspect, noise
from torchgnep.problem.region import Region
from torchgnep.problem.row_groups import DenseRows
from torchgnep.problem.rows import Rows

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
        affine: The operator as one dense matrix, if it has that form.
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
        self.affine: AffineOperator | None = None
        if isinstance(self.field, AffineField):
            self.affine = AffineOperator.of(self.field, self.rows)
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
        if self.affine and self.affine.is_ready_for(z):  # One product, not three.
            self.work.gradient_evaluations += 1
            return self.affine(z)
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
            return self.bounds.project(u)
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
            return self.bounds.is_free(u)
        (x, multipliers), region = self.split(u), self.region
        inside = (x >= region.lower) & (x <= region.upper)
        return self.join(
            inside & (region.lower < region.upper), multipliers > self.rows.floor
        )

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds on all of z."""
        return Bounds.of(self.region, self.rows.floor, self.n)

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variables and the multipliers."""
        x, multipliers = z.split_with_sizes((self.n, self.m), -1)
        return x, multipliers

    def join(self, x: Tensor, multipliers: Tensor) -> Tensor:
        """Return z."""
        return torch.cat([x, multipliers], dim=-1) if self.m else x

    @property
    def has_matrix(self) -> bool:
        """Whether the operator is given by one dense matrix."""
        return self.affine is not None

    @property
    def can_select(self) -> bool:
        """Whether samples can be dropped. Callbacks always need the whole batch."""
        return self.is_affine and not self.region.coupled

    def select(self, index: Tensor) -> "Problem":
        """Return the problem of the samples in ``index``, if ``can_select``."""
        assert isinstance(self.field, AffineField)
        chosen = copy.copy(self)
        chosen.affine = self.affine and self.affine.select(index)
        chosen.bounds = self.bounds.select(index)
        chosen.batch = len(index)
        chosen.places = index if self.places is None else self.places[index]
        chosen.field = self.field.select(index)
        chosen.rows = self.rows.select(index)
        chosen.region = self.region.select(index)
        return chosen
