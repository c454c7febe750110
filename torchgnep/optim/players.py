"""The players of a game on minibatches: a torch optimizer, or a bare tensor."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchgnep.model.domains import Domain, is_box
from torchgnep.optim.ranks import is_sharded
from torchgnep.optim.steps import universal_step
from torchgnep.solvers.amp.mirror_prox import resumed_extragradient

# A tensor's first move, as a share of its length, or of 1. Later ones follow the way
# that it has come, which soon makes up for a short one (Ivgi, Hinder and Carmon, 2023).
_FIRST_MOVE = 1e-4
# The share of that way that a step may reach.
_REACH = 0.5


class Mover(ABC):
    """A player's tensors, their lead over AMP's base point, and their average."""

    def __init__(self, name: str, domain: Domain | None) -> None:
        self.name, self._domain = name, domain
        self.averages: list[Tensor] = []
        self._leads: list[Tensor] = []

    @property
    @abstractmethod
    def tensors(self) -> list[Tensor]:
        """What the player owns."""

    @abstractmethod
    def step(self, has_rivals: bool) -> None:
        """Move along the tensors' ``.grad``."""

    def check_domain(self) -> None:
        """Raise if the domain does not suit the tensors."""
        for tensor in self.tensors if self._domain is not None else ():
            assert self._domain is not None
            shape = tuple(tensor.shape)
            faults = [self._domain._fault((), shape)]
            if not faults[0]:
                faults = [why for at, why in self._domain._emptiness(shape) if at.any()]
            if is_sharded(tensor):
                faults = ["a sharded parameter takes none. Write it as an inequality."]
            if faults:
                raise ValueError(f"The domain of player {self.name!r}: {faults[0]}")

    def enter_domain(self) -> None:
        """Move the tensors to their nearest allowed values."""
        for tensor in self.tensors if self._domain is not None else ():
            tensor.copy_(self._project(tensor))

    def mask_gradients(self) -> None:
        """Clear the gradient of the entries that the domain rules out."""
        for tensor in self.tensors if self._domain is not None else ():
            assert self._domain is not None
            allowed = self._domain._allowed(tensor)
            if allowed is not None and tensor.grad is not None:
                tensor.grad = tensor.grad.where(allowed, 0)

    def average(self, share: float) -> None:
        """Give the present values this ``share`` in the averages."""
        tensors = self.tensors
        # In half precision, a small share would be rounded away.
        self.averages += [
            t.to(torch.promote_types(t.dtype, torch.float32), copy=True)
            for t in tensors[len(self.averages) :]
        ]
        for average, tensor in zip(self.averages, tensors, strict=True):
            average.lerp_(tensor.to(average.dtype), share)

    def _project(self, x: Tensor) -> Tensor:
        return x if self._domain is None else self._domain.project(x)

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        return x if self._domain is None else self._domain._prox(x, step)

    def _lead(self, i: int, start: Tensor, force: Tensor, step: Tensor) -> Tensor:
        """Return the leading point of tensor ``i``, after a step from ``start``."""
        if i >= len(self._leads):
            self._leads += map(torch.zeros_like, self.tensors[len(self._leads) :])
        origin = start - self._leads[i]
        base, point = resumed_extragradient(self._prox, origin, force, step)
        self._leads[i] = point - base
        return point

    def state(self) -> dict[str, Any]:
        """Return what ``load`` takes."""
        return {"averages": list(self.averages), "leads": list(self._leads)}

    def check_state(self, state: dict[str, Any]) -> None:
        """Raise if ``state`` is that of another kind of player."""
        saved = [tuple(average.shape) for average in state["averages"]]
        shapes = [tuple(tensor.shape) for tensor in self.tensors]
        if set(state) != set(self.state()) or saved != shapes[: len(saved)]:
            raise ValueError(
                f"Player {self.name!r} was saved with other shapes, or as another "
                "kind. Build the players as they were when the state was saved."
            )

    def load(self, state: dict[str, Any]) -> None:
        """Take copies of what ``state`` holds."""
        self.averages, self._leads = (
            [
                saved.to(tensor.device, copy=True)
                for saved, tensor in zip(state[key], self.tensors, strict=False)
            ]
            for key in ("averages", "leads")
        )


class OptimizerMover(Mover):
    """A player whose optimizer says how far a force moves it."""

    def __init__(self, name: str, optimizer: Optimizer, domain: Domain | None) -> None:
        super().__init__(name, domain)
        self._optimizer = optimizer

    @property
    def tensors(self) -> list[Tensor]:
        """The parameters of all groups."""
        return [p for group in self._optimizer.param_groups for p in group["params"]]

    def step(self, has_rivals: bool) -> None:
        """Take the optimizer's step. Only a player with rivals needs a lead."""
        if not is_box(self._domain):
            self._map_gradients()
        moving = [(i, t) for i, t in enumerate(self.tensors) if t.grad is not None]
        starts = [(i, t, t.clone()) for i, t in moving] if has_rivals else []
        self._optimizer.step()
        for i, tensor, start in starts:
            unit = torch.ones_like(start)
            tensor.copy_(self._lead(i, start, start - tensor, unit))
        if not has_rivals:
            self.enter_domain()

    def _prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self._project(x)  # The mapped gradient holds the domain's own cost.

    def _map_gradients(self) -> None:
        """Leave of each gradient what the domain lets through (Nesterov's mapping).

        Adam turns a gradient, and a turned one would slide along a slanted boundary.
        """
        assert self._domain is not None
        for group in self._optimizer.param_groups:
            for p in group["params"]:
                if p.grad is not None and group["lr"] > 0:
                    step = p.new_full((), float(group["lr"]))
                    p.grad = (p - self._domain._prox(p - step * p.grad, step)) / step

    def state(self) -> dict[str, Any]:
        """Include the optimizer's state."""
        return super().state() | {"optimizer": self._optimizer.state_dict()}

    def load(self, state: dict[str, Any]) -> None:
        """Load the optimizer too."""
        self._optimizer.load_state_dict(copy.deepcopy(state["optimizer"]))
        super().load(state)


class TensorMover(Mover):
    """A player whose step is the way that it has come, over its force's changes."""

    def __init__(self, name: str, tensor: Tensor, domain: Domain | None) -> None:
        super().__init__(name, domain)
        self._tensor = tensor
        self._past: dict[str, Tensor] = {}

    @property
    def tensors(self) -> list[Tensor]:
        """The one tensor."""
        return [self._tensor]

    def step(self, has_rivals: bool) -> None:
        """Take Popov's step at the universal step size."""
        if self._tensor.grad is None:
            return
        x = self._tensor.to(torch.promote_types(self._tensor.dtype, torch.float32))
        force, past = self._tensor.grad.to_dense().to(x.dtype, copy=True), self._past
        if past:  # In half precision the first moves are rounded away, so keep them.
            x = past["point"].where(past["point"].to(self._tensor) == self._tensor, x)
        else:
            size = x.norm()
            first = _FIRST_MOVE * size.masked_fill(size == 0, 1)
            past.update(start=x.clone(), far=first, force=force, changes=0 * size)
        past["far"] = torch.maximum(past["far"], (x - past["start"]).norm())
        past["changes"] = past["changes"] + (force - past["force"]).square().sum()
        past["force"] = force
        step = universal_step(
            _REACH * past["far"], past["changes"] + force.square().sum()
        )
        past["point"] = self._lead(0, x, force, step)
        self._tensor.copy_(past["point"])

    def state(self) -> dict[str, Any]:
        """Include the tensor, which no module's ``state_dict`` may hold."""
        value = self._tensor.detach().clone()
        return super().state() | {"past": dict(self._past), "value": value}

    def load(self, state: dict[str, Any]) -> None:
        """Restore the tensor too."""
        device = self._tensor.device
        self._tensor.copy_(state["value"])
        self._past = {k: v.to(device, copy=True) for k, v in state["past"].items()}
        super().load(state)


def mover_of(name: str, player: object, domain: object) -> Mover:
    """Return the mover of what the user has passed, or say what is wrong with it."""
    if not isinstance(name, str):
        raise TypeError(f"A player is named {name!r}. Use a string.")
    if not (domain is None or isinstance(domain, Domain)):
        raise TypeError(
            f"The domain of player {name!r} is {domain!r}. Pass a Domain, such as "
            "Box(0)."
        )
    if isinstance(player, torch.optim.LBFGS):
        raise TypeError(
            f"Player {name!r} is an LBFGS, which would evaluate each minibatch many "
            "times. Take an optimizer that needs no closure, such as Adam."
        )
    if isinstance(player, Optimizer):
        return OptimizerMover(name, player, domain)
    if not isinstance(player, Tensor):
        raise TypeError(
            f"Player {name!r} is a {type(player).__name__}. Pass a tensor, or an "
            "optimizer such as torch.optim.Adam(module.parameters())."
        )
    is_trainable = player.is_leaf and player.requires_grad
    if not (is_trainable and player.is_floating_point()) or is_sharded(player):
        raise ValueError(
            f"Player {name!r} must be a real, unsharded leaf that requires a gradient. "
            "Pass tensor.detach().requires_grad_(), and compute the costs from that."
        )
    return TensorMover(name, player, domain)
