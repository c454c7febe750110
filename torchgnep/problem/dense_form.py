"""A dense quadratic game on the CPU, read straight into the kernel's form."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchgnep.kernel import Inequalities
from torchgnep.kernel.costs import MOST_FACTORED
from torchgnep.model.constraints import LinearEquality, LinearInequality
from torchgnep.model.data import Data, fits, like
from torchgnep.model.domains import Box, Budget, Simplex
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.layout import Layout

_LINEAR = (LinearInequality, LinearEquality)
# A subclass may hold no memory of its own.
_PLAIN_TENSORS = (Tensor, nn.Parameter)
# Beside a batched constraint, the shared ones are copied for each sample.
_MOST_COPIED = 2**25

Vector = Tensor | float


@dataclass
class DenseForm:
    """The game as matrices, in which each simplex and budget is one more constraint.

    Attributes:
        game: The game.
        data: With the graph. A tensor has one batch axis, or none if it is shared.
        rows: Where each of the game's own constraints lies in A.
        sets: The constraint in A of each player with a simplex or a budget.
    """

    game: QuadraticGame
    data: Inequalities
    rows: Layout
    sets: dict[str, int]

    @classmethod
    def of(cls, game: Game) -> "DenseForm | None":
        """Return the form of ``game``, or None if it has none or is too large."""
        if not isinstance(game, QuadraticGame) or not game._layout.batch:
            return None
        given = _data_of(game) if game._layout.size <= MOST_FACTORED else None
        template = None if given is None else _template(game, given)
        return None if template is None else _Reader(game, template).form()

    @property
    def learned(self) -> list[Tensor]:
        """The tensors of ``data`` that need a gradient."""
        return [v for v in self.data if isinstance(v, Tensor) and v.requires_grad]


def _data_of(game: QuadraticGame) -> list[Data] | None:
    """Return the game's numbers, or None if it has a part that is not linear."""
    given, last = [game.M, game.q], None
    for player in game.players.values():
        if (domain := player.domain) is last or domain is None:
            continue
        if type(domain) is Box:
            given += domain.lower, domain.upper
        elif type(domain) is Simplex or type(domain) is Budget:
            given.append(domain.total)
        else:
            return None
        last = domain
    for constraint in game.constraints.values():
        if not (isinstance(constraint, _LINEAR) and constraint._is_plain):
            return None
        given += constraint.A, constraint.b
    return given


def _template(game: Game, given: list[Data]) -> Tensor | None:
    """Return a tensor in the solve's dtype, or None unless all is dense on the CPU."""
    floating = []
    for value in given:
        if isinstance(value, Tensor):
            is_dense = type(value) in _PLAIN_TENSORS and value.layout is torch.strided
            if not (is_dense and value.is_cpu):
                return None
            if value.is_floating_point():
                floating.append(value)
    dtypes = {value.dtype for value in floating}
    if not dtypes:
        is_wide = any(getattr(value, "dtype", None) == np.float64 for value in given)
        dtypes = {torch.float64 if is_wide else torch.get_default_dtype()}
    dtype = game.dtype or (torch.float64 if torch.float64 in dtypes else torch.float32)
    if dtypes == {dtype} and floating and game.device is None:
        return floating[0]
    has_tensors = any(isinstance(value, Tensor) for value in given)
    device = game.device or ("cpu" if has_tensors else None)
    template = torch.empty(0, dtype=dtype, device=device)
    return template if template.is_cpu else None


class _Reader:
    """Brings each part of a game to one dtype and one batch axis, and joins them."""

    def __init__(self, game: QuadraticGame, template: Tensor) -> None:
        self._game, self._layout, self._template = game, game._layout, template

    def form(self) -> DenseForm | None:
        game, n = self._game, self._layout.size
        blocks, limits, counts, kinds, shapes = [], [], [], b"", {}
        for name, constraint in game.constraints.items():
            assert isinstance(constraint, _LINEAR)
            blocks.append(self._matrix(constraint.A, constraint.over))
            counts.append(count := blocks[-1].shape[-2])
            limits.append(self._vector(constraint.b, count))
            shapes[name] = (count,)
            kinds += bytes([constraint._is_equality]) * count
        sets = {}
        for name, player in game.players.items():
            if isinstance(domain := player.domain, Simplex | Budget):
                sets[name] = len(kinds)
                limits.append(self._total(domain.total))
                counts.append(1)
                kinds += bytes([isinstance(domain, Simplex)])
        if sets:
            blocks.append(self._sums(list(sets)))
        shared = [block.numel() for block in blocks if block.dim() == 2]
        if (
            len(shared) < len(blocks)
            and self._layout.batch * sum(shared) > _MOST_COPIED
        ):
            return None
        data = Inequalities(
            self._layout.batch,
            self._matrix(game.M, None),
            self._vector(game.q, n),
            *self._bounds(),
            self._joined(blocks, 2) if blocks else None,
            self._joined_vectors(limits, counts) if blocks else 0.0,
            kinds,
        )
        return DenseForm(game, data, Layout(game.batch_shape, shapes), sets)

    def _tensor(self, value: Data) -> Tensor:
        template = self._template
        if isinstance(value, Tensor) and value.dtype is template.dtype:
            return like(value, template) if value.is_inference() else value
        return like(value, template)

    def _flat(self, value: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return ``value`` in the ``shape`` of one sample, after any batch axis."""
        batch, batch_shape = self._layout.batch, self._layout.batch_shape
        if value.shape == shape or value.shape == (batch, *shape):
            return value
        if math.prod(value.shape[: -len(shape)]) == 1:
            return value.reshape(value.shape[-len(shape) :]).expand(shape)
        return value.expand(*batch_shape, *shape).reshape(batch, *shape)

    def _vector(self, value: Data, size: int) -> Vector:
        if isinstance(value, float):
            return value
        return self._flat(self._tensor(value), (size,))

    def _matrix(self, value: Data, over: Sequence[str] | None) -> Tensor:
        matrix, layout = self._tensor(value), self._layout
        if over is not None:
            spans = [layout.slices[name] for name in over]
            columns = np.concatenate([np.arange(s.start, s.stop) for s in spans])
            whole = matrix.new_zeros(*matrix.shape[:-1], layout.size)
            matrix = whole.index_copy(-1, torch.from_numpy(columns), matrix)
        return self._flat(matrix, matrix.shape[-2:])

    def _total(self, total: Data) -> Vector:
        if isinstance(total, float):
            return total
        total = self._tensor(total)
        lacks_axis = fits(total.shape, self._layout.batch_shape)
        return self._flat(total.unsqueeze(-1) if lacks_axis else total, (1,))

    def _sums(self, names: list[str]) -> Tensor:
        rows = np.zeros((len(names), self._layout.size))
        for row, name in zip(rows, names, strict=True):
            row[self._layout.slices[name]] = 1
        return like(rows, self._template)

    def _bounds(self) -> tuple[Vector, Vector]:
        lowers: list[Vector] = []
        uppers: list[Vector] = []
        sizes = list(self._layout.sizes.values())
        for player, size in zip(self._game.players.values(), sizes, strict=True):
            domain = player.domain
            upper: Data = math.inf
            lower: Data = -math.inf if domain is None else 0.0
            if isinstance(domain, Box):
                lower, upper = domain.lower, domain.upper
            elif isinstance(domain, Simplex) and domain._mask is not None:
                upper = torch.where(
                    like(domain._mask, self._template) != 0, math.inf, 0
                )
            lowers.append(self._vector(lower, size))
            uppers.append(self._vector(upper, size))
        return self._joined_vectors(lowers, sizes), self._joined_vectors(uppers, sizes)

    def _joined_vectors(self, parts: list[Vector], sizes: list[int]) -> Vector:
        if not any(isinstance(part, Tensor) for part in parts):
            if len(set(parts)) == 1:
                return parts[0]
            return like(np.repeat(np.array(parts), sizes), self._template)
        tensors = [
            part if isinstance(part, Tensor) else self._tensor(np.full(size, part))
            for part, size in zip(parts, sizes, strict=True)
        ]
        return self._joined(tensors, 1)

    def _joined(self, parts: list[Tensor], axes: int) -> Tensor:
        """Join along the first of a sample's ``axes``."""
        if len(parts) == 1:
            return parts[0]
        if len({part.dim() for part in parts}) > 1:
            batch = self._layout.batch
            parts = [part.expand(batch, *part.shape[-axes:]) for part in parts]
        return torch.cat(parts, -axes)
