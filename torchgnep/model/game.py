"""Games: players and the constraints between them."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from functools import partial
from operator import getitem
from types import MappingProxyType
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgnep.model.constraints import Constraint, LinearConstraint
from torchgnep.model.data import (
    Data,
    as_data,
    as_shape,
    derived,
    fits,
    is_derived,
    is_sparse,
    like,
    shape_of,
    triplets,
)
from torchgnep.model.domains import Box, Domain
from torchgnep.model.layout import Layout, key, listed
from torchgnep.model.masks import without_forbidden
from torchgnep.model.module_call import FlatModule
from torchgnep.model.network import Network
from torchgnep.model.players import Player, Population
from torchgnep.model.profile import Profile
from torchgnep.model.quadratic import pseudo_gradient
from torchgnep.pytorch.wrappers import checking_data


class Game:
    """A batch of generalized Nash games, in which everyone minimises.

    A game is a cheap value: build it inside ``forward`` from the tensors at hand.
    Gradients reach every tensor that its callbacks, domains and constraints use.

    Args:
        players: ``Player`` and ``Population`` objects by name.
        constraints: Equalities and inequalities by name.
        batch_shape: The leading dimensions of every variable. It is never guessed.
        dtype: float32 or float64. By default the widest among the game's tensors and
            what its callbacks return, and at least float32.
        device: By default that of the game's tensors.
    """

    # Games that were pickled without networks or masks find none here.
    _masks: Mapping[str, Tensor] = MappingProxyType({})
    _modules: Mapping[str, FlatModule] = MappingProxyType({})
    # Where some players' multipliers are shares of one: see problem.shares.
    _shares: Mapping[str, Tensor] = MappingProxyType({})

    def __init__(
        self,
        players: Mapping[str, Player],
        constraints: Mapping[str, Constraint] | None = None,
        *,
        batch_shape: int | Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.players = _by_name(players, "players", Player)
        self.constraints = _by_name(constraints or {}, "constraints", Constraint)
        self.batch_shape = as_shape(batch_shape, "The game's batch_shape")
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(
                f"A game cannot be solved in {dtype}. Use torch.float32 or "
                "torch.float64; narrower data is widened for you."
            )
        if not self.players:
            raise ValueError("The game has no players. Pass at least one.")
        self.dtype = dtype
        self.device = None if device is None else torch.device(device)
        self._layout = Layout(
            self.batch_shape, {n: p._members + p.shape for n, p in self.players.items()}
        )
        self._populations = {
            name for name, p in self.players.items() if isinstance(p, Population)
        }
        self._modules = {
            name: p._flat_module
            for name, p in self.players.items()
            if isinstance(p, Network)
        }
        self._masks = self._full_masks()
        with checking_data():
            self._check()

    def _full_masks(self) -> dict[str, Tensor]:
        """Return the populations' masks, each ``(*batch_shape, count)``."""
        masks = {}
        for name, player in self.players.items():
            if isinstance(player, Population) and player.mask is not None:
                shape = (*self.batch_shape, player.count)
                if not fits(player.mask.shape, shape):
                    raise ValueError(
                        f"Player {name!r} has a mask of shape "
                        f"{tuple(player.mask.shape)}, which does not broadcast to "
                        f"{shape}. Reshape it, or state the game's batch_shape."
                    )
                with torch.inference_mode(False):  # Autograd will have to save it.
                    masks[name] = player.mask.expand(shape).clone()
        return masks

    def _check(self) -> None:
        for name, player in self.players.items():
            if fault := player._fault():
                raise ValueError(f"Player {name!r} {fault}")
        for label, domain, members, shape in self._domains():
            if fault := domain._fault(members, shape):
                raise ValueError(f"{label} {fault}")
        # Where only some samples are empty, those fail alone in a solve.
        for samples, fault in self._empty_sets():
            if samples.numel() and samples.flatten().all(0):
                raise ValueError(fault)
        populations = {name: self._masks.get(name) for name in self._populations}
        for name, constraint in self.constraints.items():
            if fault := constraint._fault(self._layout, populations):
                raise ValueError(f"Constraint {name!r} {fault}")

    def _domains(
        self,
    ) -> Iterator[tuple[str, Domain, tuple[int, ...], tuple[int, ...]]]:
        """Yield each domain once, with its label, batch axes and own axes."""
        seen = set()
        for name, player in self.players.items():
            domain, members = player.domain, self.batch_shape + player._members
            if domain is not None and (id(domain), members, player.shape) not in seen:
                seen.add((id(domain), members, player.shape))
                label = f"The {type(domain).__name__} of player {name!r}"
                yield label, domain, members, player.shape

    def _empty_sets(self) -> Iterator[tuple[Tensor, str]]:
        """Yield the samples, ``batch_shape``, in which a domain is empty, and why."""
        for label, domain, members, shape in self._domains():
            for is_empty, fault in domain._emptiness(members + shape):
                if is_empty.any():
                    entries = is_empty.expand(members + shape).unsqueeze(-1)
                    samples = entries.flatten(len(self.batch_shape)).any(-1)
                    yield samples, f"{label} {fault}"

    def _profile(
        self, values: Mapping[str, Tensor], own: Mapping[str, Tensor] | None = None
    ) -> Profile:
        dims = len(self.batch_shape)
        return Profile(values, self._populations, dims, own, self._modules, self._masks)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(players=[{listed(self.players)}], "
            f"constraints=[{listed(self.constraints)}], "
            f"variables={self._layout.size}, batch_shape={self.batch_shape})"
        )


class QuadraticGame(Game):
    """A game with the pseudo-gradient ``M @ x + q``, solved without autograd.

    The batch shape is the broadcast of those of all the data.

    Args:
        M: ``(*batch, n, n)``, or one sparse ``(n, n)``. It need not be symmetric.
        q: ``(*batch, n)``.
        sizes: The number of variables of each player, which add up to n. A list names
            the players ``0, 1, ...`` (or ``"0", "1", ...``); a mapping gives names.
        domain: One for all players, or a list with one (or None) for each. A single
            ``Box`` may also give bounds for all n variables.
        constraints: As in ``Game``.
    """

    _is_from_costs = False

    def __init__(
        self,
        M: Data,
        q: Data,
        sizes: Sequence[int] | Mapping[str, int],
        domain: Domain | Sequence[Domain | None] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
    ) -> None:
        self.M = as_data(M, "The matrix M of a QuadraticGame")
        self.q = as_data(q, "The vector q of a QuadraticGame")
        names, counts = _named_sizes(sizes)
        n = sum(counts)
        if is_sparse(self.M) and len(shape_of(self.M)) > 2:
            raise ValueError(
                "M is sparse and batched. Share one sparse M, or make it dense."
            )
        if shape_of(self.M)[-2:] != (n, n) or shape_of(self.q)[-1:] != (n,):
            raise ValueError(
                f"M has shape {shape_of(self.M)} and q {shape_of(self.q)}, but the "
                f"sizes add up to {n}. Pass M as (..., {n}, {n}) and q as (..., {n})."
            )
        layout = Layout((), {key(k): (c,) for k, c in zip(names, counts, strict=True)})
        domains = _one_domain_each(domain, layout)
        self.M, self.q = without_forbidden(self.M, self.q, domains, counts)
        players = {
            name: Player(
                layout.sizes[name],
                domain=own,
                gradient=partial(_affine_rows, self.M, self.q, rows),
            )
            for (name, rows), own in zip(layout.slices.items(), domains, strict=True)
        }
        constraints = _by_name(constraints or {}, "constraints", Constraint)
        super().__init__(
            players, constraints, batch_shape=self._batch_shape(domains, constraints)
        )

    @classmethod
    def from_costs(
        cls,
        Q: Sequence[Data],
        c: Sequence[Data],
        sizes: Sequence[int] | Mapping[str, int],
        domain: Domain | Sequence[Domain | None] | None = None,
        constraints: Mapping[str, Constraint] | None = None,
    ) -> Self:
        """Return the game in which player i minimises ``x @ Q[i] @ x / 2 + c[i] @ x``.

        Args:
            Q: For each player a dense ``(*batch, n, n)``, over everyone's variables.
                It need not be symmetric.
            c: For each player ``(*batch, n)``, or the entries of its own variables.
            sizes: As in ``QuadraticGame``.
            domain: Likewise.
            constraints: Likewise.
        """
        M, q = pseudo_gradient(Q, c, _named_sizes(sizes)[1])
        game = cls(M, q, sizes, domain, constraints)
        game._is_from_costs = True
        return game

    def _batch_shape(
        self, domains: list[Domain | None], constraints: Mapping[str, Constraint]
    ) -> tuple[int, ...]:
        shapes = [shape_of(self.M)[:-2], shape_of(self.q)[:-1]]
        for domain in {id(domain): domain for domain in domains}.values():
            shapes += domain._batch_shapes() if isinstance(domain, Domain) else []
        for constraint in constraints.values():
            if isinstance(constraint, LinearConstraint):
                shapes += [shape_of(constraint.A)[:-2], shape_of(constraint.b)[:-1]]
                if constraint.soft is not None:
                    shapes.append(shape_of(constraint.soft)[:-1])
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"The batch shapes {sorted(set(shapes))} of M, q, the domains and the "
                "constraints do not broadcast. Give them the same leading dimensions."
            ) from None


def _named_sizes(
    sizes: Sequence[int] | Mapping[str, int],
) -> tuple[list[str], tuple[int, ...]]:
    if isinstance(sizes, Mapping):
        return [*sizes], as_shape([*sizes.values()], "sizes")
    if not isinstance(sizes, Sized):
        raise TypeError(
            f"sizes is {sizes!r}. Pass a list with the number of variables of each "
            "player, or a dict from their names to those numbers."
        )
    return [*map(str, range(len(sizes)))], as_shape([*sizes], "sizes")


def _affine_rows(M: Data, q: Data, rows: slice, x: Profile) -> Tensor:
    flat = x.flat
    if isinstance(M, Tensor) and is_sparse(M):
        places, columns, entries = triplets(M)
        terms = like(entries, flat) * flat.index_select(-1, columns)
        return (torch.zeros_like(flat).index_add(-1, places, terms) + like(q, flat))[
            ..., rows
        ]
    product = flat.unsqueeze(-2) @ like(M, flat)[..., rows, :].mT
    return product.squeeze(-2) + like(q, flat)[..., rows]


def _one_domain_each(
    domain: Domain | Sequence[Domain | None] | None, layout: Layout
) -> list[Domain | None]:
    if isinstance(domain, Sequence):
        if len(domain) != len(layout.sizes):
            raise ValueError(
                f"There are {len(domain)} domains for {len(layout.sizes)} players. "
                "Pass one for each, or a single one for all."
            )
        return list(domain)

    def covers_all(bound: Data) -> bool:
        return shape_of(bound)[-1:] == (layout.size,)

    def part(bound: Data, columns: slice) -> Data:
        if not covers_all(bound):
            return bound
        if is_derived(bound):
            return derived(getitem, bound, (..., columns))
        if isinstance(bound, Tensor | np.ndarray):
            return bound[..., columns]
        return list(np.asarray(bound)[..., columns].tolist())

    if type(domain) is Box and (covers_all(domain.lower) or covers_all(domain.upper)):
        return [
            Box(part(domain.lower, columns), part(domain.upper, columns))
            for columns in layout.slices.values()
        ]
    return [domain] * len(layout.sizes)


_Entry = TypeVar("_Entry")


def _by_name(entries: Mapping[str, _Entry], role: str, kind: type) -> dict[str, _Entry]:
    if not isinstance(entries, Mapping):
        raise TypeError(
            f"{role} is a {type(entries).__name__}. Pass a dict from names to {role}."
        )
    for name, entry in entries.items():
        if not isinstance(name, str):
            raise TypeError(f"The name {name!r} in {role} is no string. Use strings.")
        if not isinstance(entry, kind):
            kinds = (
                "Player or Population" if kind is Player else "Inequality or Equality"
            )
            raise TypeError(
                f"{role}[{name!r}] is a {type(entry).__name__}. Wrap it in a {kinds}."
            )
    return dict(entries)
