"""The domains of mixed strategies, with their temperature and their masks."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchgnep.games._data import GameData, real
from torchgnep.model.data import Data
from torchgnep.model.domains import Domain, LogitSimplex, Simplex, as_mask
from torchgnep.model.layout import key, listed
from torchgnep.pytorch.wrappers import all_samples

Allowed = Mapping[Any, Data | None] | Sequence[Data | None] | None

# A payoff beyond this is no number, but the usual way to mask an action.
MASKING = 1e19


class Strategies:
    """Reads a constructor's ``allowed``; ``axes`` names the axes of each player.

    Attributes:
        arguments: The masks, to be passed to ``GameData``.
    """

    def __init__(self, allowed: Allowed, axes: Mapping[str, tuple[str, ...]]) -> None:
        self._labels = {name: f"allowed[{name!r}]" for name in axes}
        self.arguments = {
            self._labels[name]: real(as_mask(mask, self._labels[name]), *axes[name])
            for name, mask in _by_name(allowed, list(axes)).items()
            if mask is not None
        }
        self._unfilled: dict[str, Tensor] = {}

    def read_fills(self, payoffs: Tensor, *names: str) -> None:
        """Forbid each action whose payoffs are all masks, of either sign.

        The last axes of ``payoffs`` are the actions of the players ``names``.
        """
        is_mask, count = payoffs.abs() >= MASKING, len(names)
        if not all_samples(is_mask).any():
            return
        for axis, name in enumerate(names, -count):
            is_filled = is_mask.movedim(axis, -count)[..., None].flatten(-count).all(-1)
            is_left = ~is_filled | is_filled.all(-1, keepdim=True)
            self._unfilled[name] = is_left & self._unfilled.get(name, True)

    def group(self, name: str, members: int) -> None:
        """Split what ``read_fills`` found of a team's actions among its members."""
        if name in self._unfilled:
            self._unfilled[name] = self._unfilled[name].unflatten(-1, (members, -1))

    def masks(self, data: GameData) -> dict[str, Tensor]:
        """Return the masks of the players who have one."""
        given = {
            n: data[label] != 0 for n, label in self._labels.items() if label in data
        }
        return given | {n: m & given.get(n, True) for n, m in self._unfilled.items()}

    def domains(self, data: GameData) -> dict[str, Domain]:
        """Return the domain of every player."""

        def domain(mask: Tensor | None) -> Domain:
            if "temperature" not in data:
                return Simplex(allowed=mask)
            # In full and with a last axis, so that no batch axis is taken for members.
            temperature = data["temperature"].expand(data.batch_shape)[..., None]
            return LogitSimplex(temperature, allowed=mask)

        plain = dict.fromkeys(self._labels, domain(None))
        return plain | {name: domain(mask) for name, mask in self.masks(data).items()}


def _by_name(allowed: Allowed, names: list[str]) -> dict[str, Data | None]:
    if allowed is None:
        return {}
    if isinstance(allowed, Mapping):
        masks = {key(name): mask for name, mask in allowed.items()}
        if unknown := [name for name in masks if name not in names]:
            raise ValueError(
                f"allowed names {listed(unknown)}, but the players are "
                f"{listed(names)}. Use those names."
            )
        return masks
    is_list = isinstance(allowed, list | tuple) and len(allowed) == len(names)
    if not is_list or any(isinstance(mask, bool | int | float) for mask in allowed):
        raise TypeError(
            f"allowed must hold a mask for each of the players {listed(names)}. Pass a "
            f"list of {len(names)} masks, or a mapping such as {{{names[0]!r}: mask}}."
        )
    return dict(zip(names, allowed, strict=True))
