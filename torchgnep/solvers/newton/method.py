"""One attempt of Newton's method, from the point that AMP has reached.

1. Full steps on AMP's active set. Near a solution they end the solve.
2. Otherwise the interior path, whose end gives full steps their active set.
3. If that path jams in a game that is not monotone, the same path by arc length.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchgnep.linalg.batched import largest
from torchgnep.solvers.newton.active_set import NEAR, Best, considered, full_steps
from torchgnep.solvers.newton.arc import follow_arc
from torchgnep.solvers.newton.interior import Walk, follow_path
from torchgnep.solvers.newton.path import PathPoint
from torchgnep.solvers.newton.workspace import Workspace

# The path hands over to full steps at these relative distances: as soon as the active
# set is likely right, and else at the limit of float64.
_HANDOVERS = (1e-7, 1e-12, 1e-19)
# A path that jams further out than this says nothing about the active set.
_NEAR_THE_END = 1e-2
# How many times its own size the start is pushed into the bounds, and how many for the
# arc, whose path is unique only far inside. A game that is not affine stays near AMP's
# point, where its callbacks are known to behave.
_DEPTHS, _LOCAL_DEPTHS = (3.0, 10.0), (0.2, 0.3)
# The arc hands over to the predictor and corrector at this relative distance.
_ARC_END = 1e-3


def attempt(
    space: Workspace,
    w: Tensor,
    u: Tensor,
    near: Tensor,
    far: Tensor,
    tol: float,
    seed: int,
) -> Best:
    """Return the best point that Newton's method finds.

    Args:
        space: The conditions, with a first scaling.
        w: (B, N), AMP's point.
        u: (B, N), whose projection is near ``w``, and tells the active set.
        near: (B, 1), the samples that begin with full steps.
        far: (B, 1), those that may take the path.
        tol: The backward error of a solution.
        seed: Which of the paths to take; 0 is the central one.
    """
    best = Best.none(w)
    if space.conditions.problem.game._populations and not space.linearizer.is_explicit:
        space.scaling = space.at(w).balanced(space.scaling)
    if seed:  # The scale that AMP measured has already failed once.
        space.scaling, space.trusts_one_step = (
            space.at(w).equilibrated(space.scaling),
            False,
        )
    if near.any():
        best = full_steps(space, u, best, near, tol, is_damped=False)
    # What is left near a solution may be the callbacks' rounding, which the judge
    # allows for.
    enough = tol if seed else NEAR * tol / 10
    if space.budget.is_spent() or not (going := far & ~(best.error <= enough)).any():
        return best

    at = space.at(w)
    old, space.scaling = space.scaling, at.equilibrated(space.scaling)
    if space.scaling is not old:  # Distances in two scalings cannot be compared.
        distance = largest(space.natural_residual(space.at(best.w)))
        best = replace(
            best,
            distance=torch.where(best.distance < torch.inf, distance, best.distance),
        )
        at = space.at(w)
    distance = largest(space.natural_residual(at))
    size = torch.maximum(space.size(w), distance)
    is_affine = space.conditions.problem.is_affine
    depth, arc_depth = (
        share * size for share in (_DEPTHS if is_affine else _LOCAL_DEPTHS)
    )
    depth = depth if is_affine else torch.minimum(depth, 2 * distance)
    walk = Walk.start(space, PathPoint.inside(space, w, depth, seed))
    best, walk = _finish(space, walk, best, going, tol)

    going = going & ~(walk.is_concave & (space.conditions.problem.m == 0))
    if (going := going & ~(best.error <= tol) & ~best.is_monotone).any():
        arc = follow_arc(
            space, PathPoint.inside(space, w, arc_depth, seed), going, _ARC_END
        )
        best = replace(best, steps=best.steps + arc.steps)
        best, _ = _finish(
            space,
            Walk.start(space, arc.point),
            best,
            going & (arc.mu < 1),
            tol,
        )
    return best


def _finish(
    space: Workspace, walk: Walk, best: Best, going: Tensor, tol: float
) -> tuple[Best, Walk]:
    """Follow the path, and try full steps from ever nearer to its end."""
    for accuracy in _HANDOVERS:
        if space.budget.is_spent() or not going.any():
            break
        before, walk = walk.steps, follow_path(space, walk, going, accuracy)
        best = replace(
            best,
            steps=best.steps + walk.steps - before,
            is_monotone=best.is_monotone & walk.is_monotone,
        )
        if not (going := going & (walk.distance < _NEAR_THE_END)).any():
            break
        u = walk.point.crossover(space, walk.pinned)
        best = full_steps(space, u, best, going, tol, is_damped=True)
        # A cost such as x log x has no slope on the boundary, so the path's end counts.
        if (going := going & ~(best.error <= tol)).any():
            best = considered(space, space.at(walk.w), best, going, tol)[0]
        going = going & ~(best.error <= tol) & walk.has_arrived
    return best, walk
