"""Constraints that couple players."""

from collections.abc import Iterable, Mapping
from typing import ClassVar

from torchgnep.model.data import Data, as_data, exact, fits, is_sparse, shape_of
from torchgnep.model.layout import Layout, Name, key, listed
from torchgnep.model.players import Callback

Names = Name | Iterable[Name] | None
Weights = Mapping[str, Data] | None


def _as_names(names: Names) -> tuple[str, ...] | None:
    if names is None:
        return None
    return (key(names),) if isinstance(names, Name) else tuple(map(key, names))


class Constraint:
    """What all constraints share: whom they bind, and with what weight."""

    _is_equality: ClassVar[bool]

    def __init__(self, binds: Names, weights: Weights) -> None:
        self.binds = _as_names(binds)
        self.weights = {
            key(name): as_data(weight, f"The weight of player {name!r}")
            for name, weight in (weights or {}).items()
        }

    @property
    def _is_plain(self) -> bool:
        """Whether it is hard, and all players feel one multiplier alike."""
        return self.binds is None and not self.weights

    def _fault(self, layout: Layout) -> str:
        """Say what is wrong with the constraint, whose name only the game knows."""
        if fault := _name_fault("binds", self.binds, layout):
            return fault
        if fault := _name_fault("weights", tuple(self.weights) or None, layout):
            return fault
        for name, weight in self.weights.items():
            if self.binds is not None and name not in self.binds:
                return f"weighs {name!r}, whom it does not bind. Add it to binds."
            if not fits(shape_of(weight), layout.batch_shape):
                return (
                    f"has a weight of shape {shape_of(weight)} for {name!r}. Pass a "
                    "number, or one number a sample."
                )
            if (exact(weight) <= 0).any():
                return (
                    f"has a weight for {name!r} that is not positive. To free a "
                    "player of the constraint, leave it out of binds."
                )
        return ""


class FunctionConstraint(Constraint):
    """A constraint given by a callback."""

    def __init__(
        self, fn: Callback, *, binds: Names = None, weights: Weights = None
    ) -> None:
        super().__init__(binds, weights)
        self.fn = fn

    def _fault(self, layout: Layout) -> str:
        if not callable(self.fn):
            return "is not callable. Pass a function of x, or use a linear constraint."
        return super()._fault(layout)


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
    ) -> None:
        super().__init__(binds, weights)
        self.A = as_data(A, "The matrix A of a linear constraint")
        self.b = as_data(b, "The right side b of a linear constraint")
        self.over = _as_names(over)

    def _fault(self, layout: Layout) -> str:
        if fault := super()._fault(layout) or _name_fault("over", self.over, layout):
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
        return ""


class Inequality(FunctionConstraint):
    """The constraint ``fn(x) <= 0``, linear or not.

    Args:
        fn: ``fn(x)`` returns ``(*batch_shape, *any)``; each entry is one row.
        binds: The players who must respect it; by default all. They share one
            multiplier a row, which selects the variational equilibrium.
        weights: A positive factor on the multiplier, by player's name; by default 1.
            This selects Rosen's other normalised equilibria.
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
