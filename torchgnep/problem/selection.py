"""Cuts a game, and the tensors that its callbacks capture, to some of the samples."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgnep.model.data import is_sparse, shape_of
from torchgnep.model.domains import Domain, _LastAxisSet
from torchgnep.model.game import Game
from torchgnep.model.layout import Layout
from torchgnep.problem.inspection import is_built_in
from torchgnep.problem.lost_arguments import all_options


class Selection:
    """The samples ``index``, (S,), of a game's flat batch.

    Their batch shape is ``(1, ..., 1, S)``: callbacks may count on the number of axes.
    """

    def __init__(self, game: Game, index: Tensor) -> None:
        self.index = index
        self._game = game
        self._whole = game.batch_shape
        self._shape = (1,) * (len(self._whole) - 1) + (len(index),)

    def may_be_batched(self, tensor: Tensor) -> bool:
        """Tell whether ``tensor`` begins with axes that look like the batch's."""
        return not is_sparse(tensor) and bool(self._batch_axes(tensor))

    def _batch_axes(self, tensor: Tensor) -> tuple[int, ...]:
        """Return the batch's last axes, or the flat one, if ``tensor`` begins so."""
        whole = self._whole
        for axes in (*(whole[k:] for k in range(len(whole))), (math.prod(whole),)):
            sizes = tensor.shape[: len(axes)]
            fits = all(a in (1, b) for a, b in zip(sizes, axes, strict=False))
            if fits and len(sizes) == len(axes) and sizes.numel() > 1:
                return axes
        return ()

    def rows(self, tensor: Tensor) -> Tensor:
        """Return the samples' part of a tensor that ``may_be_batched``, detached."""
        return self._rows(tensor, self._batch_axes(tensor))

    def _rows(self, tensor: Tensor, axes: tuple[int, ...]) -> Tensor:
        rest = tensor.shape[len(axes) :]
        places = torch.unravel_index(self.index.to(tensor.device), axes)
        chosen = tensor.detach().expand(axes + rest)[places]
        return chosen.reshape(self._shape[-len(axes) :] + rest)

    def game(self, template: Tensor) -> Game:
        """Return a shallow copy of the game, with the samples' shape and domains."""
        game, whole = copy.copy(self._game), self._game._layout
        game.batch_shape = self._shape
        game._layout = Layout(self._shape, whole.shapes)
        game.players = {name: copy.copy(p) for name, p in game.players.items()}
        for name, player in game.players.items():
            if player.domain is not None and is_built_in(player.domain):
                variable = template.new_empty(()).expand(whole.full_shape(name))
                player.domain = self._domain(player.domain, variable)
        return game

    def _domain(self, domain: Domain, variable: Tensor) -> Domain:
        """Cut the data of a built-in domain, whose axes need no guessing."""
        chosen, dims = copy.copy(domain), variable.dim()
        for key, value in vars(domain).items():
            if not shape_of(value):
                continue
            is_size = isinstance(domain, _LastAxisSet) and key == domain._size_name
            if isinstance(domain, _LastAxisSet) and is_size:
                value = domain._size_for(variable)
            elif len(shape_of(value)) <= dims - len(self._whole):
                continue
            elif not isinstance(value, Tensor):
                value = torch.as_tensor(np.asarray(value), device=variable.device)
            value = self._rows(value[(None,) * (dims - value.dim())], self._whole)
            setattr(chosen, key, value.squeeze(-1) if is_size else value)
        return chosen


class Swap(TorchFunctionMode):
    """Replaces operands of torch operations by ``rows``, which go by their ids.

    The caller keeps the replaced tensors alive, so that their ids are not reused.
    """

    def __init__(self, rows: dict[int, Tensor]) -> None:
        super().__init__()
        self.rows = rows

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if not (kwargs := kwargs and all_options(func, kwargs)):
            return func(*self._swapped(args))
        options = dict(zip(kwargs, self._swapped(kwargs.values()), strict=True))
        return func(*self._swapped(args), **options)

    def _swapped(self, values: Any) -> list[Any]:
        get, swapped = self.rows.get, []
        for value in values:
            kind = type(value)
            if kind is tuple or kind is list:
                swapped.append(kind(self._swapped(value)))
            else:
                swapped.append(get(id(value), value))
        return swapped


class WatchedSwap(Swap):
    """A ``Swap`` that notes how far a call came, and which tensors it swapped."""

    def __init__(self, rows: dict[int, Tensor]) -> None:
        super().__init__(rows)
        self.operations = 0
        self.used: dict[int, None] = {}

    def __torch_function__(self, *args: Any, **kwargs: Any) -> Any:
        self.operations += 1
        return super().__torch_function__(*args, **kwargs)

    def _swapped(self, values: Any) -> list[Any]:
        self.used.update((id(v), None) for v in values if id(v) in self.rows)
        return super()._swapped(values)
