"""A game as a variational inequality in z = (x, multipliers), on flat tensors."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.model.game import Game, QuadraticGame
from torchgnep.problem.absence import without_the_absent
from torchgnep.problem.audit import (
    audit_hiding,
    audit_mixing,
    audit_samples,
    passes_with_any_data,
)
from torchgnep.problem.field import AffineField, AutogradField, OwnGraphs
from torchgnep.problem.inspection import Inspection, inspect, noise
from torchgnep.problem.narrowing import narrowed
from torchgnep.problem.region import Region
from torchgnep.problem.row_groups import LinearRows
from torchgnep.problem.rows import Rows

# Below this many entries, a callback takes as long for few samples as for all.
_LEAST_ENTRIES_SAVED = 2**12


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
        has_costs: Whether any player states a cost, and not just its gradient.
        template: An empty tensor with the dtype and device of the solve.
        gradient_fault: Why the solution cannot be differentiated, or ''.
        has_learned_data: Whether any tensor of the game was seen to require a gradient.
        slope_players: In a lifted game, those who choose the slopes of its kinks.
    """

    slope_players: tuple[str, ...] = ()

    def __init__(self, game: Game, inspection: Inspection | None = None) -> None:
        if inspection is None:
            game = without_the_absent(game)
            with torch.enable_grad():  # Then the spy sees where callbacks turn it off.
                inspection = inspect(game)
        self.game = game
        self.callbacks = inspection.callbacks
        self.template = inspection.callbacks.template
        self.layout = game._layout
        # Built in the caller's grad mode: these keep the graph to the game's data.
        self.region = Region(self.callbacks)
        self.rows = Rows(inspection, self.region)
        self.field: AffineField | AutogradField = (
            AffineField.of(game, self.template)
            if isinstance(game, QuadraticGame)
            else AutogradField(self.callbacks, self.region.allowed)
        )
        self.batch, self.n, self.m = (
            self.layout.batch,
            self.layout.size,
            self.rows.layout.size,
        )
        self.is_affine = isinstance(self.field, AffineField) and self.rows.is_linear
        self.has_costs = any(p.cost is not None for p in game.players.values())
        self._inspection = inspection
        self._may_narrow = True
        self.work = Work()
        self._noise: dict[tuple[int, int], Tensor] = {}
        self.gradient_fault = ""
        self.has_learned_data = inspection.has_learned_data
        with torch.no_grad():
            self._audit(inspection.may_hide)

    @property
    def kinks(self) -> set[str]:
        """The operations with a kink that costs and constraints apply to x."""
        return self._inspection.kinks

    def _audit(self, may_hide: bool) -> None:
        inspection = self._inspection
        if not self.batch or self.is_affine or (is_audited := inspection.is_audited):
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
        if is_audited is None:
            data = inspection.record.data
            inspection.remember(passes_with_any_data(self.callbacks, data, x))

    def audit_answer(self, x: Tensor) -> None:
        """Check populations again at the answer: a cost may read others only there."""
        if self.batch and self.game._populations:
            audit_mixing(self.callbacks, x, period=19)
            self.rows.audit_answer(x)

    def plain_point(self) -> Tensor:
        """Return a small positive x in the domains: most callbacks hold there."""
        return self.region.plain_point(self.batch)

    def data_versions(self) -> list[int]:
        """Return how often each matrix has been changed in place."""
        matrices = [self.field.M] if isinstance(self.field, AffineField) else []
        matrices += [g.A for g in self.rows.groups if isinstance(g, LinearRows)]
        return [matrix.given.values._version for matrix in matrices]

    def noise(self, seed: int, size: int | None = None) -> Tensor:
        """Return fixed random numbers of size about 1, (1, size or n)."""
        key = (seed, self.n if size is None else size)
        if key not in self._noise:
            self._noise[key] = noise(key[1], seed, self.template)
        return self._noise[key]

    def gradient(self, x: Tensor, graphs: OwnGraphs | None = None) -> Tensor:
        """Return the pseudo-gradient F(x), (B, n)."""
        self.work.gradient_evaluations += 1
        return self.field(x, graphs)

    def forces(self, x: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``F + J.T @ lam``, (B, n), and g, (B, m). They share x's graph."""
        if not self.m:
            return self.gradient(x), multipliers
        values, pull = self.rows.linearize(x)
        return self.gradient(x) + pull(multipliers, True), values

    def operator(self, z: Tensor) -> Tensor:
        """Return ``(F + J.T @ lam, -g)``, (B, n + m). It has a graph if ``z`` has."""
        if not self.m:
            return self.gradient(z)
        slope, values = self.forces(*self.split(z))
        return self.join(slope, -values)

    def project(self, u: Tensor, step: Tensor) -> Tensor:
        """Project onto the domains and the multipliers' signs. All are (B, n + m).

        ``step`` is as in ``Region.project``.
        """
        x, multipliers = self.split(u)
        # A multiplier of exactly 0 counts as pinned: its row is slack.
        multipliers = multipliers.masked_fill(multipliers <= self.rows.floor, 0)
        if self.rows.cap is not None:
            multipliers = self.rows.clamp(multipliers)
        return self.join(self.region.project(x, step), multipliers)

    def split(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variables and the multipliers."""
        x, multipliers = z.split_with_sizes((self.n, self.m), -1)
        return x, multipliers

    def join(self, x: Tensor, multipliers: Tensor) -> Tensor:
        """Return z."""
        return torch.cat([x, multipliers], dim=-1) if self.m else x

    def select(self, index: Tensor, x: Tensor) -> "Problem | None":
        """Return the problem of the samples in ``index``, without the data's graph.

        Returns:
            None if the callbacks need the whole batch, or if narrowing them, which is
            checked at ``x``, (B, n), would not pay.
        """
        callbacks = self.callbacks
        if not self.is_affine or self.region.custom:
            saved = (self.batch - len(index)) * (self.n + self.m)
            if not self._may_narrow or saved < _LEAST_ENTRIES_SAVED:
                return None
            if (fewer := narrowed(callbacks, index, x)) is None:
                self._may_narrow = False
                return None
            callbacks = fewer
        chosen = copy.copy(self)
        chosen.batch, chosen.callbacks = len(index), callbacks
        chosen.game, chosen.layout = callbacks.game, callbacks.game._layout
        chosen.region = self.region.select(index, callbacks)
        chosen.rows = self.rows.select(index, callbacks, chosen.region)
        if isinstance(self.field, AffineField):
            chosen.field = self.field.select(index)
        else:
            chosen.field = AutogradField(callbacks, chosen.region.allowed)
        return chosen
