"""The ``x`` that costs and constraints receive."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, cast

import scipy.sparse
import torch
from torch import Tensor

from torchgnep.model.data import (
    Data,
    fits,
    from_scipy,
    is_sparse,
    like,
    shape_of,
    triplets,
)
from torchgnep.model.layout import Name, Parts, key, listed
from torchgnep.model.module_call import FlatModule, module_of

# What an absent member's own terms are evaluated at, and then dropped. At 0 a logarithm
# would put NaN into the gradient of what the members have in common.
_STAND_IN = 0.5


class Profile(Mapping[str, Tensor]):
    """Everyone's variables by name: the argument of every callback.

    ``x[name]`` has shape ``(*batch_shape, *shape)``, or
    ``(*batch_shape, count, *shape)`` for a population.
    """

    def __init__(
        self,
        values: Mapping[str, Tensor],
        populations: Collection[str],
        batch_dims: int,
        own: Mapping[str, Tensor] | None = None,
        modules: Mapping[str, FlatModule] | None = None,
        masks: Mapping[str, Tensor] | None = None,
    ) -> None:
        # `own` holds the copy of a player's variable in which its cost is
        # differentiated. Through `values` it sees its rivals, and its fellow members.
        self._values = values
        self._populations = populations
        self._batch_dims = batch_dims
        self._own = own or {}
        self._modules = modules or {}
        self._masks = masks or {}
        self._read: set[str] = set()

    def __getitem__(self, name: Name) -> Tensor:
        name = key(name)
        if name not in self._values:
            raise KeyError(
                f"There is no player {name!r}. Use one of {listed(self._values)}."
            )
        self._read.add(name)
        if name in self._own:
            return self._own[name]
        return self._present(name, self._values[name])

    def _present(self, name: str, value: Tensor) -> Tensor:
        """Set the entries of absent members to 0."""
        if name not in self._masks:
            return value
        return value.where(along(self._masks[name].to(value.device), value), 0)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    @property
    def flat(self) -> Tensor:
        """``(*batch_shape, n)``, all players end to end, as in ``Solution.x``."""
        values, own = self._values, self._own
        if isinstance(values, Parts) and values.whole is not None and len(own) == 1:
            # A hundred players would else each join a hundred parts.
            ((name, mine),), whole = own.items(), values.whole
            if not self._masks and mine.shape == values[name].shape:
                self._read.update(values)
                span, batch_shape = values.slices[name], mine.shape[: self._batch_dims]
                mine = mine.reshape(len(whole), span.stop - span.start)
                parts = [whole[:, : span.start], mine, whole[:, span.stop :]]
                return torch.cat(parts, -1).reshape(*batch_shape, whole.shape[1])
        parts = [self[name].unsqueeze(-1).flatten(self._batch_dims) for name in self]
        return torch.cat(parts, dim=-1)

    def call(self, name: str, /, *inputs: Any, **options: Any) -> Any:
        """Run the module of the ``Network`` ``name``, with ``x[name]`` as parameters.

        Each sample runs with its own parameters, and tensor results begin with the
        ``batch_shape``. An input that begins with it too is split among the samples,
        and any other is shared by them.
        """
        return module_of(self._modules, name)(self[name], inputs, options)

    def total(
        self,
        name: str,
        weights: Data | None = None,
        *,
        of: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Return the sum over a population's members, or ``weights @ x[name]``.

        In the population's own cost, each member differentiates only its own part of
        the sum. The result keeps the member axis and broadcasts against ``x[name]``.

        Args:
            name: A population.
            weights: ``(count,)`` or ``(*batch_shape, 1, count)`` for one weighted
                sum; ``(count, count)``, dense or sparse, or
                ``(*batch_shape, count, count)`` for one sum a member.
            of: If given, the sum is that of ``of(x[name])``, which has the shape
                ``(*batch_shape, count, *any)`` and treats each member on its own.
        """
        self._check_population(name, "total")
        members = self._terms(name, self._values[name], of)
        own = self._terms(name, self._own[name], of) if name in self._own else members
        axis = self._batch_dims
        if weights is None:
            total = members.sum(axis, keepdim=True)
            return total if own is members else total + (own - members)

        batch, count = members.shape[:axis], members.shape[axis]
        shape = members.shape[axis + 1 :]
        if scipy.sparse.issparse(weights):
            weights = from_scipy(weights, "The weights of x.total", members)
        _check_weights(name, weights, batch, count)
        rows = (*batch, count, math.prod(shape))
        total, own_weight = _weighted_sum(weights, members.reshape(rows))
        if own is not members:
            total = total + own_weight * (own - members).reshape(rows)
        return total.reshape((*total.shape[:-1], *shape))

    def fellows(self, name: str, index: Data | None = None) -> Tensor:
        """Return a population as each of its members sees it, for pairwise terms.

        The shape is ``(*batch_shape, count, count, *shape)``. Entry ``[i, j]`` is the
        variable of member j, which member i holds fixed unless j is i.

        Args:
            name: A population.
            index: ``(count, k)`` integers. If given, entry ``[i, j]`` is the variable
                of member ``index[i, j]``, and the second axis has length k. Use it to
                leave out ``[i, i]`` where a distance of 0 has no derivative.
        """
        self._check_population(name, "fellows")
        members, axis = self._present(name, self._values[name]), self._batch_dims
        numbers = torch.arange(members.shape[axis], device=members.device)
        if index is None:
            chosen, sizes = numbers, (len(numbers), *members.shape[axis:])
            seen = members.unsqueeze(axis).expand(members.shape[:axis] + sizes)
        else:
            chosen = _checked_index(name, index, numbers)
            seen = members[(slice(None),) * axis + (chosen,)]
        if name not in self._own:
            return seen
        is_self = (chosen == numbers[:, None])[(None,) * axis]
        own = self._present(name, self._own[name]).unsqueeze(axis + 1)
        return own.where(along(is_self, seen), seen)

    def _check_population(self, name: str, method: str) -> None:
        if name not in self._populations:
            self[name]  # It may be no player at all.
            raise ValueError(
                f"x.{method}({name!r}) needs a Population, but {name!r} is a single "
                f"player. Use x[{name!r}] itself, as in x[{name!r}].sum(-1)."
            )
        self._read.add(name)

    def _terms(
        self, name: str, value: Tensor, of: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        """Return what each member adds to a total."""
        if of is None:
            return self._present(name, value)
        terms = of(with_stand_ins(value, self._masks.get(name)))
        expected = value.shape[: self._batch_dims + 1]
        if terms.shape[: len(expected)] != expected:
            raise ValueError(
                f"In x.total({name!r}, of=f), f returned the shape "
                f"{tuple(terms.shape)}, which does not begin with {tuple(expected)}. "
                "Keep the members' axis: x.total adds them up."
            )
        return self._present(name, terms)


def along(leading: Tensor, other: Tensor) -> Tensor:
    """Append axes to ``leading``, so that it lines up with the first of ``other``."""
    return leading[(..., *[None] * (other.dim() - leading.dim()))]


def with_stand_ins(members: Tensor, mask: Tensor | None) -> Tensor:
    """Return ``members`` with a harmless value for the absent, whom nobody may read."""
    if mask is None:
        return members
    return members.where(along(mask.to(members.device), members), _STAND_IN)


def _checked_index(name: str, index: Data, numbers: Tensor) -> Tensor:
    chosen = torch.as_tensor(index, device=numbers.device)
    is_integer = chosen.dtype in (torch.int32, torch.int64)
    if not is_integer or chosen.dim() != 2 or len(chosen) != len(numbers):
        raise ValueError(
            f"The index in x.fellows({name!r}, index) has shape {tuple(chosen.shape)} "
            f"and {chosen.dtype}. Pass integers of shape ({len(numbers)}, k)."
        )
    return numbers[chosen]  # Negative ones count from the end.


def _check_weights(name: str, weights: Data, batch: torch.Size, count: int) -> None:
    shape = shape_of(weights)
    # The last axis but one never runs over samples, however well the sizes match.
    looks_batched = (
        not is_sparse(weights)
        and shape[-1:] == (count,)
        and fits(shape[:-1], batch)
        and math.prod(shape[-2:-1]) > 1
    )
    if is_sparse(weights):
        valid = shape in ((1, count), (count, count))
    else:
        valid = shape[-1:] == (count,) and fits(shape, (*batch, count, count))
    if looks_batched:
        seen = f"The weights in x.total({name!r}, weights) have shape {shape}"
        remedy = "For one weighted sum in each sample, pass weights[..., None, :]."
        if not valid:
            raise ValueError(f"{seen}, and lack an axis. {remedy}")
        warnings.warn(
            f"{seen}. They are read as neighbours, one sum for each member, though "
            f"the batch has as many samples. {remedy} For neighbours, pass "
            f"weights[{', '.join(['None'] * (len(batch) + 2 - len(shape)))}] to "
            "silence this warning.",
            stacklevel=3,
        )
    if not valid:
        raise ValueError(
            f"The weights in x.total({name!r}, weights) have shape {shape}. Pass "
            f"({count},) or (*batch_shape, 1, {count}) for one sum, or "
            f"({count}, {count}) for one sum a member. Sparse weights take no batch."
        )


def _weighted_sum(weights: Data, members: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``weights @ members`` and each member's weight on itself."""
    if not is_sparse(weights):
        matrix = torch.atleast_2d(like(weights, members))
        own = matrix[..., 0, :] if matrix.shape[-2] == 1 else matrix.diagonal(0, -2, -1)
        return matrix @ members, own.unsqueeze(-1)

    rows, columns, values = triplets(cast(Tensor, weights))
    values, height = like(values, members), shape_of(weights)[0]
    *batch, count, width = members.shape
    terms = values[:, None] * members.index_select(-2, columns)
    total = members.new_zeros(*batch, height, width).index_add(-2, rows, terms)
    on_itself = values if height == 1 else values * (rows == columns)
    return total, members.new_zeros(count).index_add(0, columns, on_itself)[:, None]
