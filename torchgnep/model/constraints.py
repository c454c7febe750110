"""Constraints that couple players."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from torch import Tensor

from torchgnep.model.data import Data, as_data, exact, fits, is_sparse, shape_of
from torchgnep.model.layout import Layout, Name, key, listed
from torchgnep.model.players import Callback

Names = Name | Iterable[Name] | None
Weights = Mapping[str, Data] | None
# The populations of a game, each with its mask if it has one.
Populations = Mapping[str, Tensor | None]


def _as_names(names: Names) -> tuple[str, ...] | None:
    if names is None:
        return None
    return (key(names),) if isinstance(names, Name) else tuple(map(key, names))


class Constraint:
    """What all constraints share: whom they bind, how, and with what weight."""

    _is_equality: ClassVar[bool]
    # Constraints that were pickled without these options find them here.
    members: str | None = None
    shared: bool = True
    soft: Data | None = None

    def __init__(
        self,
        binds: Names,
        weights: Weights,
        members: Name | None,
        shared: bool,
        soft: Data | None,
    ) -> None:
        self.members = None if members is None else key(members)
        self.binds = _as_names(self.members if binds is None else binds)
        self.weights = {
            key(name): as_data(weight, f"The weight of player {name!r}")
            for name, weight in (weights or {}).items()
        }
        self.shared = bool(shared)
        if isinstance(soft, bool):
            raise TypeError(
                f"soft is {soft}. Pass the price of a unit of violation, or None for a "
                "constraint that must hold."
            )
        self.soft = None if soft is None else as_data(soft, "The price soft")

    @property
    def _is_plain(self) -> bool:
        """Whether it is hard, and all players feel one multiplier alike."""
        is_even = self.binds is None and not self.weights and self.shared
        return is_even and self.soft is None

    def _bound(self, players: Iterable[str]) -> tuple[str, ...]:
        """Return those of a game's ``players`` who must respect it."""
        return self.binds or tuple(players)

    def _fault(self, layout: Layout, populations: Populations) -> str:
        """Say what is wrong with the constraint, whose name only the game knows."""
        faults = (
            self._members_fault(populations),
            _name_fault("binds", self.binds, layout),
            _name_fault("weights", tuple(self.weights) or None, layout),
        )
        if fault := next(filter(None, faults), ""):
            return fault
        if self.weights and not self.shared:
            return (
                "has both weights and shared=False. Weights tie the players' "
                "multipliers together, so pass one of the two."
            )
        for name in self.weights:
            if fault := self._weight_fault(name, layout, populations):
                return fault
        return ""

    def _members_fault(self, populations: Populations) -> str:
        if self.members is None:
            return ""
        if self.members not in populations:
            return (
                f"has members={self.members!r}, which is no Population. Name one, or "
                "use binds= for a single player."
            )
        if self.binds != (self.members,) or not self.shared:
            return (
                "has members=, so each entry binds its member alone, with a multiplier "
                "of its own. Leave out binds= and shared=."
            )
        return ""

    def _weight_fault(self, name: str, layout: Layout, populations: Populations) -> str:
        if self.binds is not None and name not in self.binds:
            return f"weighs {name!r}, whom it does not bind. Add it to binds."
        weight, target = exact(self.weights[name]), layout.batch_shape
        if name in populations and weight.dim() > len(target):
            target += layout.shapes[name][:1]
        if not fits(weight.shape, target):
            each = layout.batch_shape + layout.shapes[name][:1]
            return (
                f"has a weight of shape {tuple(weight.shape)} for {name!r}. Pass a "
                "number, or one number a sample."
            ) + (name in populations) * (
                f" For one a member, pass all axes of {each}; any may have length 1."
            )
        is_wrong, mask = weight <= 0, populations.get(name)
        if mask is not None and target == mask.shape:
            is_wrong = is_wrong & mask.to(weight.device)
        if is_wrong.any():
            return (
                f"has a weight for {name!r} that is not positive. To free a "
                "player of the constraint, leave it out of binds."
            )
        return ""


class FunctionConstraint(Constraint):
    """A constraint given by a callback."""

    def __init__(
        self,
        fn: Callback,
        *,
        binds: Names = None,
        weights: Weights = None,
        members: Name | None = None,
        shared: bool = True,
        soft: Data | None = None,
    ) -> None:
        super().__init__(binds, weights, members, shared, soft)
        self.fn = fn

    def _fault(self, layout: Layout, populations: Populations) -> str:
        if not callable(self.fn):
            return "is not callable. Pass a function of x, or use a linear constraint."
        return super()._fault(layout, populations)


class LinearConstraint(Constraint):
    """A constraint given by a matrix."""

    def __init__(
        self,
        A: Data,
        b: Data,
        *,
        over: Names = None,
        binds: Names = None,
        weights: Weights = None,
        members: Name | None = None,
        shared: bool = True,
        soft: Data | None = None,
    ) -> None:
        super().__init__(binds, weights, members, shared, soft)
        self.A = as_data(A, "The matrix A of a linear constraint")
        self.b = as_data(b, "The right side b of a linear constraint")
        self.over = _as_names(over)

    def _bound(self, players: Iterable[str]) -> tuple[str, ...]:
        bound = super()._bound(players)
        return tuple(p for p in bound if self.over is None or p in self.over)

    def _fault(self, layout: Layout, populations: Populations) -> str:
        fault = super()._fault(layout, populations)
        if fault := fault or _name_fault("over", self.over, layout):
            return fault
        over = self.over or tuple(layout.sizes)
        columns, shape = sum(layout.sizes[name] for name in over), shape_of(self.A)
        if len(shape) < 2 or shape[-1] != columns:
            return (
                f"has A of shape {shape}; expected (rows, {columns}), a column for "
                f"each variable of {listed(over)}. Reshape A, or name the players "
                "that it covers in over=."
            )
        if is_sparse(self.A) and len(shape) > 2:
            return "has a batched sparse A. Share one sparse A, or make it dense."
        if not fits(shape[:-2], layout.batch_shape):
            return (
                f"has A of shape {shape}, but the game's batch_shape is "
                f"{layout.batch_shape}. State the batch_shape in Game(...)."
            )
        expected = (*layout.batch_shape, shape[-2])
        if not fits(shape_of(self.b), expected):
            return (
                f"has b of shape {shape_of(self.b)}, which does not broadcast to "
                f"{expected}. Its last axis runs over the rows of A: use b[..., None] "
                "for one row, and state the game's batch_shape."
            )
        if self.binds is not None and not set(self.binds) & set(over):
            return "binds none of the players in over=. Let it bind one of them."
        if self.members and shape[-2] % (count := layout.shapes[self.members][0]):
            return (
                f"has A of shape {shape}, for {count} members. Give each member "
                "equally many rows of A, one member after the other."
            )
        return ""


class Inequality(FunctionConstraint):
    """The constraint ``fn(x) <= 0``, linear or not.

    Args:
        fn: ``fn(x)`` returns ``(*batch_shape, *any)``; each entry is one constraint.
        binds: The players who must respect it; by default all. They share one
            multiplier an entry, which selects the variational equilibrium.
        weights: A positive factor on the multiplier, by player's name; by default 1.
            This selects Rosen's other normalised equilibria. For a population,
            ``(*batch_shape, count)`` gives one a member; no axis may be left out.
        members: A population. The first axis after the batch then runs over it, and a
            member's entries bind that member alone, whatever else they read.
        shared: If false, each player that it binds has multipliers of its own, on a new
            axis after the batch; a population takes one place for each member. The
            solver's ``start`` then chooses among the equilibria.
        soft: If given, it may be violated at this positive price a unit, which caps its
            multiplier. The price broadcasts against the value, and inf means hard.
    """

    _is_equality = False


class Equality(FunctionConstraint):
    """The constraint ``fn(x) == 0``. The arguments are those of ``Inequality``."""

    _is_equality = True


class LinearInequality(LinearConstraint):
    """The constraint ``A @ v <= b``.

    Args:
        A: ``(rows, columns)``, dense or sparse, or ``(*batch_shape, rows, columns)``.
        b: Broadcasts to ``(*batch_shape, rows)``.
        over: The players whose flattened variables, in this order, make up ``v``; by
            default all.
        binds: As in ``Inequality``.
        weights: As in ``Inequality``.
        members: As in ``Inequality``. The rows of ``A`` go to the members in equal
            blocks, in their order.
        shared: As in ``Inequality``.
        soft: As in ``Inequality``.
    """

    _is_equality = False


class LinearEquality(LinearConstraint):
    """The constraint ``A @ v == b``, with the arguments of ``LinearInequality``."""

    _is_equality = True


def _name_fault(role: str, names: tuple[str, ...] | None, layout: Layout) -> str:
    if names is None:
        return ""
    if not names or len(set(names)) < len(names):
        return f"has {role}={list(names)}. Name at least one player, and none twice."
    for name in names:
        if name not in layout.shapes:
            return (
                f"names {name!r} in {role}=, but there is no such player. Use "
                f"{listed(layout.shapes)}."
            )
    return ""
