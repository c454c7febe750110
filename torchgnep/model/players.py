"""Players, alone and in populations."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgnep.model.data import Data, as_shape
from torchgnep.model.domains import Domain
from torchgnep.model.profile import Profile

Callback = Callable[[Profile], Tensor]


class Player:
    """One decision maker, who minimises ``cost`` over ``domain``.

    Args:
        shape: The shape of the player's variable; ``()`` is a scalar.
        cost: ``cost(x)`` returns ``(*batch_shape,)`` and is differentiated by
            autograd. ``x[name]`` has shape ``(*batch_shape, *shape)``.
        domain: The player's private set. By default there is none.
        gradient: Instead of ``cost``: ``gradient(x)`` returns the cost's derivative
            in the player's own variable, shaped as ``x[name]``. It need not come
            from a cost, so any variational inequality can be stated.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        cost: Callback | None = None,
        domain: Domain | None = None,
        *,
        gradient: Callback | None = None,
    ) -> None:
        self.shape = as_shape(shape, "A player's shape")
        self.cost = cost
        self.domain = domain
        self.gradient = gradient

    @property
    def _members(self) -> tuple[int, ...]:
        """The dimensions between the batch and ``shape``."""
        return ()

    def _fault(self) -> str:
        """Say what is wrong with the player, whose name only the game knows."""
        if (self.cost is None) == (self.gradient is None):
            return "needs exactly one of cost= and gradient=. Pass one of them."
        if not callable(self.gradient if self.cost is None else self.cost):
            return (
                "has a cost or gradient that is not callable. Pass a function of x, "
                "and the domain after it."
            )
        if not isinstance(self.domain, Domain | None):
            return (
                f"has the domain {self.domain!r}. Pass an instance of Box, Simplex, "
                "Budget, Ball or your own subclass of Domain."
            )
        if 0 in self._members + self.shape:
            return "has no variables. Use shape=() for a scalar, or leave it out."
        return ""


class Population(Player):
    """``count`` separate players in one tensor, for the price of one backward pass.

    ``x[name]`` has shape ``(*batch_shape, count, *shape)``, and ``cost(x)`` returns
    ``(*batch_shape, count)``. A member's cost may read its own variable, other players,
    ``x.total(name)`` and ``x.fellows(name)``. Reading other members in any other way is
    refused. The other arguments are those of ``Player``.

    Args:
        mask: Booleans that broadcast to ``(*batch_shape, count)``, false for members
            who are absent from a sample. Those are exactly 0, count in no total and
            have no ``members=`` constraints. Their data may be padded with NaN.
    """

    # Populations that were pickled without a mask find it here.
    mask: Tensor | None = None

    def __init__(
        self,
        count: int,
        shape: int | Sequence[int],
        cost: Callback | None = None,
        domain: Domain | None = None,
        *,
        gradient: Callback | None = None,
        mask: Data | None = None,
    ) -> None:
        super().__init__(shape, cost, domain, gradient=gradient)
        if mask is not None:
            self.mask = mask if isinstance(mask, Tensor) else torch.tensor(mask)
            if self.mask.dtype != torch.bool:
                raise TypeError(
                    f"A population's mask has {self.mask.dtype}. Pass booleans, true "
                    "for the members who are present, as in torch.arange(count) < n."
                )
        (self.count,) = as_shape((count,), "A population's count")

    @property
    def _members(self) -> tuple[int, ...]:
        return (self.count,)
