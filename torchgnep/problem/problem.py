"""A game as a variational inequality in z = (x, multipliers), on flat tensors."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchgnep.callbacks.audits import audit_hiding
from torchgnep.callbacks.calls import Callbacks
from torchgnep.callbacks.points import noise
from torchgnep.callbacks.trace import Trace, has_callbacks, trace
from torchgnep.linalg.batched import dot, largest
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.layout import Layout
from torchgnep.problem.dense_form import DenseForm
from torchgnep.problem.field import AffineField, AutogradField, OwnGraphs
from torchgnep.problem.region import Region
from torchgnep.problem.row_groups import LinearRows
from torchgnep.problem.rows import Rows
from torchgnep.problem.start import Point, Start, read_point, read_start
from torchgnep.pytorch.private import version

# Up to so many variables, a dense Jacobian is the fastest, whatever the callbacks.
MOST_VARIABLES = 96
# A start in a cone is divided by 4 at most so often.
_SHRINKINGS = 16
_LAYERS = frozenset({"linear", "conv1d", "conv2d", "conv3d", "lstm", "gru"})

_View = TypeVar("_View")


class _view(Generic[_View]):
    """A part of a problem that is built when first read, in the problem's grad mode.

    Unlike ``cached_property`` it takes no lock, for which other threads would wait.
    """

    def __init__(self, build: Callable[["Problem"], _View]) -> None:
        self._build, self.__doc__ = build, build.__doc__

    def __get__(self, problem: "Problem", _: type) -> _View:
        with torch.set_grad_enabled(problem.keeps_graphs):
            value = vars(problem)[self._build.__name__] = self._build(problem)
        return value


@dataclass
class Work:
    """The counts of one solve, which all its problems and samples have in common."""

    gradient_evaluations: int = 0
    jacobian_products: int = 0


class Problem:
    """Find z with ``z = project(z - step * operator(z))``, for any positive step.

        operator(x, lam) = (F(x) + J(x).T @ lam, -g(x))

    These are the players' KKT conditions. The batch dimensions are merged into one.
    A problem is never changed: its last methods return others.

    Attributes:
        given: The user's start, if any.
        is_exact: Whether it is to be solved exactly, which takes second derivatives.
        keeps_graphs: Whether its parts keep the graph to the game's data.
        batch: B, the number of samples.
        n: The number of variables.
        has_costs: Whether any player states a cost, and not just its gradient.
        has_shares: Whether the shares of its unshared constraints have been chosen.
        slope_players: In a lifted game, those who choose the slopes of its kinks.
    """

    game: Game
    given: Point | None
    is_exact: bool
    keeps_graphs: bool
    layout: Layout
    batch: int
    n: int
    has_costs: bool
    work: Work
    _noise: dict[tuple[int, int], Tensor]
    slope_players: tuple[str, ...] = ()
    has_shares = False

    def __init__(
        self, game: Game, given: Point | None = None, is_exact: bool = True
    ) -> None:
        layout = game._layout
        vars(self).update(
            game=game,
            given=given,
            is_exact=is_exact,
            keeps_graphs=torch.is_grad_enabled(),
            layout=layout,
            batch=layout.batch,
            n=layout.size,
            has_costs=any(p.cost is not None for p in game.players.values()),
            work=Work(),
            _noise={},
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A Problem is never changed. Derive one with its {name}.")

    @_view
    def dense(self) -> DenseForm | None:
        """The game as the kernel takes it, if it can. That needs no other view."""
        return DenseForm.of(self.game)

    @_view
    def trace(self) -> Trace:
        """What a trial call of the callbacks showed."""
        # An exact solve repeats the call, to see whether it is random.
        self.work.gradient_evaluations += self.is_exact and has_callbacks(self.game)
        given = self.given
        start = (
            None if given is None else partial(read_point, self.game, given, "start")
        )
        found = trace(self.game, start, self.is_exact)
        if self.is_exact:
            return found
        return replace(
            found, callbacks=found.callbacks.as_written(), exact=found.callbacks
        )

    @_view
    def callbacks(self) -> Callbacks:
        """The way to call the user's code."""
        return self.trace.callbacks

    @_view
    def template(self) -> Tensor:
        """An empty tensor with the dtype and device of the solve."""
        return self.callbacks.template

    @_view
    def region(self) -> Region:
        """The domains."""
        return Region(self.callbacks)

    @_view
    def rows(self) -> Rows:
        """The constraints."""
        return Rows(self.trace, self.region)

    @_view
    def field(self) -> AffineField | AutogradField:
        """The pseudo-gradient."""
        if isinstance(self.game, QuadraticGame):
            return AffineField.of(self.game, self.template)
        return AutogradField(self.callbacks, self.region.allowed)

    @_view
    def m(self) -> int:
        """The number of constraint rows."""
        return self.rows.layout.size

    @_view
    def is_affine(self) -> bool:
        """Whether the operator is given by matrices alone."""
        return isinstance(self.game, QuadraticGame) and self.rows.is_linear

    @_view
    def start(self) -> Start:
        """Where the solve begins."""
        return read_start(self.game, self.rows.layout, self.template, self.given)

    @_view
    def kinks(self) -> frozenset[str]:
        """The operations with a kink that no reduction handles."""
        return self.trace.kinks

    @_view
    def gradient_fault(self) -> str:
        """Why the operator's derivative is wrong near the start, or ''."""
        return self.fault_at(self.plain_point()) if self.trace.may_hide else ""

    @property
    def has_network(self) -> bool:
        """Whether a callback runs the layers of a network."""
        return not _LAYERS.isdisjoint(self.trace.operations)

    @property
    def has_large_network(self) -> bool:
        """Whether a dense Jacobian would take many passes through a network."""
        return self.n > MOST_VARIABLES and self.has_network

    @property
    def has_learned_data(self) -> bool:
        """Whether any tensor of the game was seen to require a gradient."""
        return bool(self.trace.learned)

    @torch.no_grad()
    def fault_at(self, x: Tensor) -> str:
        """Return the complaint of ``audit_hiding`` at ``x``, (B, n), or ''."""

        def slope(v: Tensor) -> Tensor:
            return self.operator(self.join(v, v.new_ones(len(v), self.m)))

        if not self.batch or self.is_affine:
            return ""
        other = self.region.project(x + x.abs().clamp(min=1) * self.noise(1))
        return audit_hiding(self.callbacks, slope, x, other)

    def blur_of_powers(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return the rounding of the players' ``x``, and the slopes of lifted powers.

        Where a power's argument is 0, all terms of its slope's equation vanish. That
        equation is then met if this rounding could upset it as much. Both are (B, n).
        """
        if not self.slope_players:
            return None
        region = self.region
        is_slope = region.mask(list(self.slope_players))
        is_power = is_slope & ~region.mask(region.coupled) & region.upper.isinf()
        if not is_power.any():
            return None
        size = largest(x * ~is_slope)
        eps = 4 * torch.finfo(self.template.dtype).eps
        return eps * size.masked_fill(size == 0, 1) * ~is_slope, is_power

    def plain_point(self) -> Tensor:
        """Return an x in the domains at which the callbacks were seen to be defined."""
        return self.region.plain_point(self.batch)

    def data_versions(self) -> list[int]:
        """Return how often each matrix has been changed in place."""
        matrices = [self.field.M] if isinstance(self.field, AffineField) else []
        matrices += [g.A for g in self.rows.groups if isinstance(g, LinearRows)]
        return [version(matrix.given.values) for matrix in matrices]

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

    def defined_start(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Project ``x``, and nudge it where the game is undefined, as 0/0 or log 0 are.

        Returns:
            The point, and the pseudo-gradient there.
        """
        point = self.region.project(x).contiguous()
        gradient = self.gradient(point)
        if self.is_affine:
            return point, gradient
        if self.given is None and self.region.cones and self.trace.may_have_poles:
            point, gradient = self._towards_apex(point, gradient)
        origin = point
        for nudge in (0.1, 1e-3, -0.1, 1.0, -1.0, 10.0):
            values, pull = self.rows.linearize(point)
            check = gradient.sum(-1) + values.sum(-1)
            if not self.rows.is_linear:
                check = check + pull(torch.ones_like(values), True).sum(-1)
            undefined = ~check.isfinite()[:, None]
            if not undefined.any():
                break
            # Averaged with the origin, to stay off the boundary that the nudge may hit.
            moved = self.region.project(origin + nudge * self.noise(0).abs())
            point = torch.where(undefined, torch.lerp(origin, moved, 0.9), point)
            gradient = self.gradient(point)
        return point, gradient

    def _towards_apex(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Shrink the cones' centers until a barrier, if there is one, pushes outward.

        From further out, steps would land on the edge, where its force is infinite.
        """
        is_cone, trial = self.region.mask(self.region.cones), x
        going = dot(gradient, x * is_cone) > 0
        for _ in range(_SHRINKINGS):
            if not going.any():
                break
            trial = trial.where(~is_cone, trial / 4)
            found = going & (dot(there := self.gradient(trial), trial * is_cone) < 0)
            x, gradient = trial.where(found, x), there.where(found, gradient)
            going = going & ~found
        return x, gradient

    def project(self, u: Tensor, step: Tensor | None) -> Tensor:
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

    def _with(self, **views: Any) -> "Problem":
        twin = object.__new__(Problem)
        known = ("trace", "region", "rows", "field", "is_affine", "gradient_fault")
        for name in known:  # They are built once, for both.
            getattr(self, name)
        vars(twin).update(vars(self), **views)
        return twin

    def select(self, index: Tensor) -> "Problem | None":
        """Return the problem of the samples in ``index``, if it has no callbacks.

        A closure holds the data of the whole batch, and cannot be cut.
        """
        if not isinstance(self.field, AffineField):
            return None
        if self.region.custom or not self.rows.is_linear:
            return None
        return self._with(
            batch=len(index),
            region=self.region.select(index),
            rows=self.rows.select(index),
            field=self.field.select(index),
        )

    def excusing(self, kinks: frozenset[str]) -> "Problem":
        """Return the problem in which only these ``kinks`` are left unhandled."""
        return self._with(kinks=kinks)

    def as_approximate(self) -> "Problem":
        """Return the same problem, for a point that need not be a solution."""
        return self._with(is_exact=False)

    def with_shares(self, shares: Mapping[str, Tensor]) -> "Problem":
        """Return the problem with shares by constraint, each (B, owners, rows)."""
        game = copy.copy(self.game)
        game._shares = shares  # So that a game rewritten from it has them too.
        return self._with(game=game, rows=self.rows.with_shares(game), has_shares=True)

    def without_costs(self) -> "Problem":
        """Return the game in which all feel every row alike, and nothing else."""
        region = copy.copy(self.region)
        region.temperature = None
        return self._with(
            field=AffineField.zero(self.n, self.template),
            is_affine=self.rows.is_linear,
            has_costs=False,
            region=region,
            rows=self.rows.feasibility(),
        )

    def rewritten(
        self, game: Game, reads: Mapping[str, set[str]] | None = None
    ) -> "Problem":
        """Return the problem of a rewritten game, which needs no new trial or audit.

        Its callbacks have second derivatives, even if these do not.
        """
        twin, known = Problem(game), self.trace
        callbacks = (known.exact or known.callbacks).of(game)
        reads = {**known.reads, **(reads or {})}
        vars(twin).update(
            trace=replace(known, callbacks=callbacks, reads=reads),
            work=self.work,
            kinks=self.kinks,
            gradient_fault=self.gradient_fault if self.is_exact else "",
            slope_players=tuple(game.players)[len(self.game.players) :],
        )
        return twin
