"""The ``x`` that costs and constraints receive."""

import math
import warnings
from collections.abc import Collection, Iterator, Mapping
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
from torchgnep.model.layout import Name, key, listed
from torchgnep.model.module_call import FlatModule, module_of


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
    ) -> None:
        # `own` holds the copy of a player's variable in which its cost is
        # differentiated. Through `values` it sees its rivals, and its fellow members.
        self._values = values
        self._populations = populations
        self._batch_dims = batch_dims
        self._own = own or {}
        self._modules = modules or {}
        self._read: set[str] = set()

    def __getitem__(self, name: Name) -> Tensor:
        name = key(name)
        if name not in self._values:
            raise KeyError(
                f"There is no player {name!r}. Use one of {listed(self._values)}."
            )
        self._read.add(name)
        return self._own.get(name, self._values[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def call(self, name: str, /, *inputs: Any, **options: Any) -> Any:
        """Run the module of the ``Network`` ``name``, with ``x[name]`` as parameters.

        Each sample runs with its own parameters, and tensor results begin with the
        ``batch_shape``. An input that begins with it too is split among the samples,
        and any other is shared by them.
        """
        return module_of(self._modules, name)(self[name], inputs, options)

    def total(self, name: str, weights: Data | None = None) -> Tensor:
        """Return the sum over a population's members, or ``weights @ x[name]``.

        In the population's own cost, each member differentiates only its own part of
        the sum. The result keeps the member axis and broadcasts against ``x[name]``.

        Args:
            name: A population.
            weights: ``(count,)`` or ``(*batch_shape, 1, count)`` for one weighted
                sum; ``(count, count)``, dense or sparse, or
                ``(*batch_shape, count, count)`` for one sum a member.
        """
        own = self[name]
        if name not in self._populations:
            raise ValueError(
                f"x.total({name!r}) needs a Population, but {name!r} is a single "
                f"player. Use x[{name!r}].sum(-1)."
            )
        members, axis = self._values[name], self._batch_dims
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
        return total.reshape(*total.shape[:-1], *shape)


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
            f"{seen}. They are read as a network, with a row for each member, though "
            f"the batch has as many samples. {remedy} For a network, pass "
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
