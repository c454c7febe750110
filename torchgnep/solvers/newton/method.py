"""One attempt of Newton's method, from the point that AMP has reached.

1. Full steps on AMP's active set. Near a solution they end the solve.
2. Otherwise the interior path, whose end gives full steps their active set.
3. If that path jams in a game that is not monotone, the same path by arc length.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchgnep.jacobian.linearization import Linearizer
from torchgnep.judge.infeasibility import proves_infeasible
from torchgnep.linalg.batched import largest
from torchgnep.solvers.newton.active_set import full_steps
from torchgnep.solvers.newton.arc import follow_arc
from torchgnep.solvers.newton.entrance import Entrance
from torchgnep.solvers.newton.interior import Walk, follow_path
from torchgnep.solvers.newton.path import PathPoint
from torchgnep.solvers.newton.record import Best
from torchgnep.solvers.newton.transient import follow_flow, needs_continuation
from torchgnep.solvers.newton.workspace import Workspace

# The path hands over to full steps at these relative distances: as soon as the active
# set is likely right, again for a degenerate one, and else at the limit of float64.
_HANDOVERS = (1e-7, 1e-12, 1e-19)
# A path that jams further out than this says nothing about the active set.
_NEAR_THE_END = 1e-2
# The arc hands over to the predictor and corrector at this relative distance.
_ARC_END = 1e-3
# An error of this many tolerances may be the callbacks' rounding, which the judge
# allows for. So at first it is asked before the path is taken.
_MAYBE_ROUNDING = 100.0
# A scaling is of no use at a point this many times smaller than where it was measured.
_SHRUNK = 100.0


def attempt(
    space: Workspace, w: Tensor, u: Tensor, near: Tensor, far: Tensor, seed: int
) -> Best:
    """Return the best point that Newton's method finds.

    Args:
        space: The conditions, with a first scaling.
        w: (B, N), AMP's point.
        u: (B, N), whose projection is near ``w``, and tells the active set.
        near: (B, 1), the samples that begin with full steps.
        far: (B, 1), those that may take the path.
        seed: Which of the paths to take; 0 is the central one.
    """
    best = Best.none(w)
    if needs_continuation(space, w):
        near = near | far
        u, best.steps = follow_flow(space, w, u, near)
    if near.any():
        best = full_steps(space, u, best, near, is_damped=False)
    going = far & ~(best.error <= space.tol * (1 if seed else _MAYBE_ROUNDING))
    if (problem := space.conditions.problem).m and (going & (best.ray != 0)).any():
        x, prices = space.conditions.split(w)[0], space.conditions.split(best.ray)[1]
        x = x.to(problem.template)
        proven = going & proves_infeasible(problem, x, prices.to(x), space.tol)
        best, going = replace(best, is_infeasible=proven), going & ~proven
    if going.any() and near.any() and not space.conditions.is_affine:
        going = going & ~_has_come_from_afar(space, w, space.distance(w), best)
    if space.budget.is_spent() or not (going.any() and space.linearizer.affords_path):
        return best

    space.expect_hard_systems()
    best = _rescale(space, w, best)
    entrance = Entrance(space, w, seed)
    point, model = entrance.of_path()
    best, walk = _finish(space, model, point, best, going)

    # Players who are merely on their way down have no fold to pass.
    is_folded = ~best.is_monotone & ~(
        walk.guards.is_concave & (space.conditions.problem.m == 0)
    )
    # A custom projection makes any game look folded, and its kinks break the arc.
    # So do the kinks that a lifted game leaves as they are.
    has_kinks = space.conditions.sizes[3] or space.conditions.problem.slope_players
    is_folded &= bool(seed) or not has_kinks
    if (going := going & is_folded & ~(best.error <= space.tol)).any():
        arc = follow_arc(space.using(model), entrance.of_arc(), going, _ARC_END)
        best = replace(best, steps=best.steps + arc.steps)
        best, _ = _finish(space, model, arc.point, best, going & (arc.mu < 1))
    return best


def _has_come_from_afar(
    space: Workspace, w: Tensor, first: Tensor, best: Best
) -> Tensor:
    """Tell where AMP should measure anew; ``first`` is the distance of ``w``."""
    n, fall = space.conditions.n, first / best.distance
    has_shrunk = _SHRUNK * largest(best.w[:, :n]) < largest(w[:, :n])
    is_within = has_shrunk & (fall > _SHRUNK**2)
    # Or the distance calls it a solution, and the backward error does not at all.
    is_misjudged = (fall > _SHRUNK**3) & (best.error > 1 / _SHRUNK)
    return best.is_monotone & (is_within | is_misjudged)


def _rescale(space: Workspace, w: Tensor, best: Best) -> Best:
    """Fit the scaling to the matrix at ``w``, and return ``best`` measured in it."""
    old, space.scaling = space.scaling, space.at(w).equilibrated(space.scaling)
    space.trusts_one_step = False
    if space.scaling is old:
        return best
    distance = space.distance(best.w)
    return replace(best, distance=distance.where(best.distance < torch.inf, torch.inf))


def _finish(
    space: Workspace, model: Linearizer, point: PathPoint, best: Best, going: Tensor
) -> tuple[Best, Walk]:
    """Follow the path of ``model``, and try full steps from ever nearer its end."""
    walk = Walk.start(space, point)
    for accuracy in _HANDOVERS:
        if space.budget.is_spent() or not going.any():
            break
        before = walk.steps
        walk = follow_path(space.using(model), walk, going, accuracy)
        steps = best.steps + walk.steps - before
        is_monotone = best.is_monotone & walk.is_monotone
        best = replace(best, steps=steps, is_monotone=is_monotone)
        is_near = walk.distance < _NEAR_THE_END
        # Far from where it was fitted, the scaling misjudges the distance.
        if (is_strange := going & ~is_near & (walk.record < _NEAR_THE_END)).any():
            best = _rescale(space, walk.w, best)
        if not (going := going & (is_near | is_strange)).any():
            break
        u = walk.point.crossover(space, walk.pinned)
        best = full_steps(space, u, best, going, is_damped=True)
        # A cost such as x log x has no slope on the boundary, so the path's end counts.
        if (going := going & ~(best.error <= space.tol)).any():
            best = best.considering(space, space.at(walk.w), going)[0]
        going = going & ~(best.error <= space.tol) & walk.has_arrived
        if not model.is_affine:
            going = going & ~_has_come_from_afar(space, point.w, walk.guards.unit, best)
    return best, walk
