"""The built-in sets of the last axis, on flat vectors."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchgnep.linalg.batched import join_data, pick
from torchgnep.model.domains import Ball, LogitSimplex, _LastAxisSet
from torchgnep.model.polytopes import CappedSimplex, L1Ball

Bound = Tensor | float


@dataclass
class Sets:
    """Sets of one kind, each on ``width`` variables, that lie end to end in ``span``.

    Attributes:
        data: The arguments of ``kind``, each (B or 1, sets, 1 or width).
    """

    kind: type[_LastAxisSet]
    span: slice
    width: int
    data: dict[str, Tensor]

    def __len__(self) -> int:
        return self.size // self.width

    @property
    def size(self) -> int:
        """The number of variables."""
        return int(self.span.stop - self.span.start)

    def prox(self, u: Tensor, step: Tensor | None) -> Tensor:
        """Project the variables in ``span``; ``u`` and ``step`` are (B or 1, n)."""
        data, span = self.data, self.span
        if step is not None and self.kind is LogitSimplex:
            data = data | {"step": step[:, span.start : span.stop : self.width, None]}
        own = u if self.size == u.shape[1] else u[:, span]
        return self.kind._projection(
            own.unflatten(1, (-1, self.width)), **data
        ).flatten(1)

    def entrywise(self, name: str) -> Tensor:
        """Return an argument for each variable, (B or 1, variables)."""
        return self.data[name].expand(-1, -1, self.width).flatten(1)

    def bounds(self) -> tuple[Bound, Bound]:
        """Return the bounds that are part of the sets, each (B or 1, variables)."""
        inf = float("inf")
        if self.kind is Ball:  # A ball of radius 0 is a point.
            is_point, center = self.entrywise("radius") == 0, self.entrywise("center")
            return center.where(is_point, -inf), center.where(is_point, inf)
        if self.kind is CappedSimplex:
            return self.entrywise("lower"), self.entrywise("upper")
        if "allowed" in self.data:
            allowed, like = self.entrywise("allowed"), self.data[self.kind._size_name]
            return 0.0, like.new_zeros(()).where(~allowed, inf)
        return -inf if self.kind is L1Ball else 0.0, inf

    def temperature(self) -> Tensor:
        """Return the weight of each variable's entropy, (B or 1, variables)."""
        weight = self.entrywise("temperature")
        if "allowed" not in self.data:
            return weight
        return weight.where(self.entrywise("allowed"), 0)

    def joined(self, other: "Sets") -> "Sets | None":
        """Return these and the following sets as one, if one call can project both."""
        is_alike = (self.kind, self.width) == (other.kind, other.width)
        is_next = other.span.start == self.span.stop
        if not (is_next and is_alike and self.data.keys() == other.data.keys()):
            return None
        data = {k: join_data([v, other.data[k]], 1) for k, v in self.data.items()}
        return replace(self, span=slice(self.span.start, other.span.stop), data=data)

    def select(self, index: Tensor) -> "Sets":
        """Return the sets of the samples in ``index``."""
        return replace(self, data={k: pick(v, index) for k, v in self.data.items()})
