"""Where the interior path begins: far inside a linear game, and near AMP otherwise."""

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearizer
from torchgnep.linalg.batched import largest
from torchgnep.solvers.newton.path import PathPoint, pushed_inside
from torchgnep.solvers.newton.workspace import Workspace

# How many times its own size the start is pushed into the bounds. The arc goes further,
# as its path is unique only far inside.
_PATH_DEPTH, _ARC_DEPTH = 3.0, 10.0
# A game that is not linear stays where its callbacks are known to behave.
_LOCAL_PATH_DEPTH, _LOCAL_ARC_DEPTH = 0.2, 0.3
# A game is linear enough if its forces bend by less than this share of their change.
_STRAIGHT = 1e-3


class Entrance:
    """The starts of the paths around AMP's point ``w``, (B, N)."""

    def __init__(self, space: Workspace, w: Tensor, seed: int) -> None:
        self._space, self._seed = space, seed
        size = torch.maximum(space.size(w), space.distance(w))
        self._is_linear = is_linear(space, w, _PATH_DEPTH * size)
        # Dependent equalities would keep any huge multipliers that cancel each other.
        self._w = _without_prices(space, w, self._is_linear | bool(seed))
        self._distance = space.distance(self._w)
        self._size = torch.maximum(space.size(self._w), self._distance)

    def of_path(self) -> tuple[PathPoint, Linearizer]:
        """Return the start, and the linearizer with which to follow the path.

        Callbacks are often affine, and then need not be called along the way. The full
        steps at the end call them again, and so does a later attempt.
        """
        space, model = self._space, self._space.linearizer
        local = _LOCAL_PATH_DEPTH * self._size
        if space.conditions.sets is None:  # Sets are entered deeply in any case.
            local = torch.minimum(local, 2 * self._distance)
        depth = torch.where(self._is_linear, _PATH_DEPTH * self._size, local)
        if self._seed or model.is_affine or not self._is_linear.all():
            return self._inside(depth), model
        here = space.at(self._w)
        has_matrix, point = here.matrix is not None, self._inside(depth)
        return point, model.frozen(here, space.at(point.w)) if has_matrix else model

    def of_arc(self) -> PathPoint:
        """Return the start of the path that is followed by arc length."""
        size = self._size
        return self._inside(
            torch.where(self._is_linear, _ARC_DEPTH * size, _LOCAL_ARC_DEPTH * size)
        )

    def _inside(self, depth: Tensor) -> PathPoint:
        return PathPoint.inside(
            self._space, self._w, depth, self._is_linear, self._seed
        )


def _without_prices(space: Workspace, w: Tensor, wanted: Tensor) -> Tensor:
    """Return ``w`` with the multipliers of equalities at 0, where ``wanted``."""
    n, m = space.conditions.sizes[:2]
    is_price = wanted & (space.conditions.lower == -torch.inf)
    is_price[:, :n] = is_price[:, n + m :] = False
    return w.masked_fill(is_price, 0) if is_price.any() else w


def is_linear(space: Workspace, w: Tensor, depth: Tensor) -> Tensor:
    """Tell, (B, 1), where the game is affine between ``w`` and a point that deep."""
    conditions = space.conditions
    problem, point = conditions.problem, conditions.point
    if problem.is_affine:
        return torch.ones_like(depth, dtype=torch.bool)
    room = depth * space.scaling.right
    shift = room * problem.noise(0, w.shape[1])
    ends = point(w), point(pushed_inside(space, w + shift, room))
    first, last, middle = (
        conditions.gathered(problem.operator(conditions.spread(z)))
        for z in (*ends, torch.lerp(*ends, 0.5))
    )
    left = point(space.scaling.left)
    bend, change = (first + last - 2 * middle) * left, (last - first) * left
    return largest(bend) <= _STRAIGHT * largest(change)
