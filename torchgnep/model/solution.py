"""The result of a solve, and its stored form."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, overload

import torch
from torch import Tensor

from torchgnep.model.layout import Layout, key, listed
from torchgnep.model.module_call import FlatModule, module_of
from torchgnep.model.status import Status
from torchgnep.pytorch.private import register_pytree_node, untransformed
from torchgnep.pytorch.wrappers import all_samples

FORMAT_VERSION = 1


class Residuals(NamedTuple):
    """How far each sample is from the optimality conditions; each ``(*batch_shape,)``.

    The default solvers give each entry as a share of the terms that add up to it. The
    textbook solvers give the paper's absolute R_f, R_o and R_c.

    Attributes:
        feasibility: The largest violation of a constraint.
        optimality: The largest force that is not balanced.
        complementarity: The largest push of a constraint that is slack.
    """

    feasibility: Tensor
    optimality: Tensor
    complementarity: Tensor


class Stats(NamedTuple):
    """The work done until each sample ended; each ``(*batch_shape,)``.

    Attributes:
        outer_iterations: Subproblems begun, each with new multipliers or penalties.
        inner_iterations: AMP steps in all, rejected ones included.
        gradient_evaluations: Evaluations of the pseudo-gradient, for any purpose.
        newton_steps: Linear systems solved by the polish.
        jacobian_products: Products with the Jacobian in the polish. A dense Jacobian
            from autograd counts one for each of its rows.
        penalty: The largest penalty parameter at the end.
    """

    outer_iterations: Tensor
    inner_iterations: Tensor
    gradient_evaluations: Tensor
    newton_steps: Tensor
    jacobian_products: Tensor
    penalty: Tensor


class Solution:
    """Equilibria of a batch of games, with a status for each sample.

    ``solution[name]`` is one player's variable, shaped as in the callbacks. Any other
    index picks samples, as it does on ``status``, and gives a solution. Where players
    are numbered, a bare int is a player, and ``solution[i, ...]`` a sample. A solution
    can be passed as a later ``start``, saved by ``torch.save``, and read back by
    ``torch.load`` once torchgnep is imported.

    Attributes:
        x: ``(*batch_shape, n)``, the players end to end. Differentiable.
        multipliers: By constraint, shaped as its value, with
            ``gradient + J.T @ multipliers = 0``. Differentiable.
        status: ``(*batch_shape,)`` integers; compare them with ``Status``.
        residuals: A ``Residuals``.
        stats: A ``Stats``.
    """

    # Stored files name the class by this path, wherever its code lives.
    __module__ = "torchgnep"

    def __init__(
        self,
        x: Tensor,
        multipliers: dict[str, Tensor],
        status: Tensor,
        residuals: Residuals,
        stats: Stats,
        shapes: Mapping[str, tuple[int, ...]],
        step_sizes: Tensor,
        modules: Mapping[str, FlatModule] | None = None,
    ) -> None:
        self.x = x
        self.multipliers = multipliers
        self.status = status
        self.residuals = residuals
        self.stats = stats
        self._shapes = dict(shapes)
        self._step_sizes = step_sizes
        self._modules = modules

    @cached_property
    def _layout(self) -> Layout:
        return Layout(tuple(self.status.shape), self._shapes)

    @property
    def converged(self) -> Tensor:
        """``(*batch_shape,)`` booleans: where the status is ``SOLVED``."""
        return self.status == Status.SOLVED

    # Else Python would iterate by index, and no name would be ``in`` a solution.
    __iter__ = None

    @overload
    def __getitem__(self, index: str) -> Tensor: ...
    @overload
    def __getitem__(self, index: Any) -> Any: ...
    def __getitem__(self, index: Any) -> Any:
        layout = self._layout
        is_number = isinstance(index, Integral) and any(
            map(str.isdecimal, self._shapes)
        )
        if not (isinstance(index, str) or is_number):
            # Each tensor has its own axes after the batch, which no index may reach.
            shape, device = self.status.shape, self.status.device
            picked = torch.arange(shape.numel(), device=device).view(shape)[index]
            return self._map(
                lambda t: t.reshape(shape.numel(), *t.shape[len(shape) :])[picked]
            )
        name = key(index)
        if name not in layout.slices:
            raise KeyError(
                f"There is no player {name!r}. Use one of {listed(layout.slices)}; "
                "solution.x holds the samples, solution.multipliers the multipliers."
            )
        return self.x[..., layout.slices[name]].reshape(layout.full_shape(name))

    def call(self, name: str, /, *inputs: Any, **options: Any) -> Any:
        """Run the module of the ``Network`` ``name`` at the equilibrium.

        It works as ``Profile.call`` does, and is differentiable.
        """
        if self._modules is None:
            raise ValueError(
                "A saved solution holds no modules. Pass it as the start of a solve, "
                f"or copy solution[{name!r}] into the module with "
                "torch.nn.utils.vector_to_parameters."
            )
        return module_of(self._modules, name)(self[name], inputs, options)

    def detach(self) -> "Solution":
        """Return the same solution, cut off from autograd."""
        return self._map(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """Move or cast as ``Tensor.to`` does. Statuses and counts stay integers."""
        target = self.x.new_empty(0).to(*args, **kwargs)
        return self._map(
            lambda t: t.to(target) if t.is_floating_point() else t.to(target.device)
        )

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Solution":
        return Solution(
            change(self.x),
            {name: change(value) for name, value in self.multipliers.items()},
            change(self.status),
            Residuals(*map(change, self.residuals)),
            Stats(*map(change, self.stats)),
            self._shapes,
            change(self._step_sizes),
            self._modules,
        )

    def __getstate__(self) -> dict[str, Any]:
        plain = self.detach()
        return {
            "format_version": FORMAT_VERSION,
            "x": plain.x,
            "multipliers": plain.multipliers,
            "status": plain.status,
            "residuals": plain.residuals._asdict(),
            "stats": plain.stats._asdict(),
            "shapes": plain._layout.shapes,
            "step_sizes": plain._step_sizes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("format_version") != FORMAT_VERSION:
            raise ValueError(
                f"This solution has format version {state.get('format_version')}, and "
                f"this torchgnep reads version {FORMAT_VERSION}. Upgrade torchgnep."
            )
        Solution.__init__(
            self,
            state["x"],
            state["multipliers"],
            state["status"],
            Residuals(**state["residuals"]),
            Stats(**state["stats"]),
            state["shapes"],
            state["step_sizes"],
        )

    def __repr__(self) -> str:
        with untransformed():  # Under vmap, all samples are described.
            return self._map(all_samples)._described(self._layout.batch_shape)

    def _described(self, batch_shape: tuple[int, ...]) -> str:
        counts = sorted(Counter(self.status.flatten().tolist()).items())
        fields = [
            ", ".join(f"{n} {Status(code).name}" for code, n in counts) or "no samples",
            f"players=[{listed(self._layout.shapes)}]",
            f"constraints=[{listed(self.multipliers)}]",
            f"batch_shape={batch_shape}",
        ]
        if counts:
            fields += [
                f"residual={torch.stack([r.max() for r in self.residuals]).max():.1e}",
                f"inner_iterations={self.stats.inner_iterations.max()}",
                f"newton_steps={self.stats.newton_steps.max()}",
            ]
        return f"Solution({', '.join(fields)})"


def _flatten(solution: Solution) -> tuple[list[Any], Any]:
    tensors = [solution.x, solution.multipliers, solution.status, solution.residuals]
    tensors += [solution.stats, solution._step_sizes]
    return tensors, (solution._shapes, solution._modules)


def _unflatten(tensors: Iterable[Any], context: Any) -> Solution:
    (x, multipliers, status, residuals, stats, steps), (shapes, modules) = (
        tensors,
        context,
    )
    return Solution(x, multipliers, status, residuals, stats, shapes, steps, modules)


# So that a solution can go into and come out of vmap and the other transforms.
register_pytree_node(Solution, _flatten, _unflatten)
torch.serialization.add_safe_globals([Solution])
