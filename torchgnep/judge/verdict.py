"""The one place that calls a point an equilibrium.

It sees the game and the point, and nothing that the solver measured. A point is solved
if every force is balanced (``balance``) and not just by the point's size (``rays``), no
player with a cost sits on a saddle or a maximum (``saddles``), no variable on top of a
plateau (``plateaus``), and no short move lowers a cost (``descent``).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgnep.jacobian.linear_model import LinearModel
from torchgnep.judge import descent, plateaus, saddles
from torchgnep.judge.balance import Balance, first_order
from torchgnep.judge.compiled import passes_dense, passes_model
from torchgnep.judge.rays import is_adrift
from torchgnep.judge.terms import Terms
from torchgnep.kernel import Proposal
from torchgnep.linalg.batched import PerSample
from torchgnep.problem.problem import Problem
from torchgnep.structure.derivatives import lacks_derivative


@dataclass
class Verdict(PerSample):
    """What the judge found.

    Attributes:
        residuals: (B, 3), feasibility, optimality and complementarity.
        solved: (B, 1).
        can_descend: (B, 1), where the forces balance, but a player can do better.
        better: (B, n), the point at which it does.
        runs_off: (B, 1), where a cost has its infimum at infinity.
        is_unanimous: If true, all are solved, which spares the caller a wait.
    """

    residuals: Tensor
    solved: Tensor
    can_descend: Tensor
    better: Tensor
    runs_off: Tensor
    is_unanimous: bool = False


@dataclass
class Slopes:
    """Slopes of the kinks that are allowed ones, and with which the forces balance.

    Attributes:
        rounded: The game with its kinks rounded off, so that it has those slopes.
        residuals: (B, 3), of the verdict on the game in which they were variables.
        may_bend: (B, 1), where that verdict has not ruled out a saddle.
    """

    rounded: Problem
    residuals: Tensor
    may_bend: Tensor


@dataclass
class Published:
    """The paper's own residuals, (B, 3), which stand in for the balance of forces."""

    residuals: Tensor


def judge(
    problem: Problem,
    z: Tensor,
    tol: float,
    wanted: Tensor,
    witness: Proposal | LinearModel | Slopes | Published | None = None,
) -> Verdict:
    """Judge z, (B, n + m), whose x lies in the domains, where ``wanted``, (B, 1).

    With a kernel's proposal or a model at z as ``witness``, a stricter compiled
    test goes first. A point on kinks needs their ``Slopes``.
    """
    if isinstance(witness, Slopes):
        return _on_kinks(problem, z, tol, wanted, witness)
    if witness is None or isinstance(witness, Published):
        published = witness.residuals if witness else None
        return _in_full(problem, z, tol, wanted, published)
    if isinstance(witness, Proposal):
        x, (residuals, solved) = witness.x, passes_dense(problem, witness, tol)
    else:
        x, residuals = z[:, : problem.n], witness.errors.to(z)
        solved = descent.unrefuted(witness, tol, passes_model(witness, tol))
    solved = solved & wanted
    none = torch.zeros_like(solved)
    verdict = Verdict(residuals, solved, none, x, none, bool(solved.all()))
    if verdict.is_unanimous or not (unclear := wanted & ~solved).any():
        return verdict
    return verdict.merge(unclear, _in_full(problem, z, tol, unclear))


def _in_full(
    problem: Problem,
    z: Tensor,
    tol: float,
    wanted: Tensor,
    residuals: Tensor | None = None,
) -> Verdict:
    terms = Terms(problem, z)
    balance = first_order(terms, tol, wanted)
    residuals = balance.residuals if residuals is None else residuals
    is_finite = z.isfinite().all(-1, keepdim=True)
    balanced = wanted & is_finite & (residuals <= tol).all(-1, keepdim=True)
    if balanced.any() and (adrift := is_adrift(terms, balance, balanced, tol)).any():
        balanced, residuals = balanced & ~adrift, residuals.clone()
        residuals[:, 1:2].masked_fill_(adrift, 1)
    better, runs_off = terms.x, torch.zeros_like(wanted)
    if not problem.is_affine and balanced.any():
        better = plateaus.better_point(terms, balance, balanced)
        better = _or_below_saddles(better, terms, balance, z, balanced, tol)
        point = _stationary(problem, terms, balance)
        better = _or_downhill(better, point, balanced, tol)
        runs_off = descent.is_on_a_tail(point, balanced, tol)
    return _verdict(z, residuals.to(z), balanced & ~runs_off, better, runs_off)


def _on_kinks(
    problem: Problem, z: Tensor, tol: float, wanted: Tensor, slopes: Slopes
) -> Verdict:
    terms = Terms(slopes.rounded, z)
    balance, better = first_order(terms, tol, torch.zeros_like(wanted)), terms.x
    if (may_bend := wanted & slopes.may_bend).any():
        better = _or_below_saddles(better, terms, balance, z, may_bend, tol)
    # The last word is that of the user's own costs, with their kinks as they are.
    better = _or_downhill(better, _stationary(problem, terms, balance), wanted, tol)
    return _verdict(z, slopes.residuals, wanted, better, torch.zeros_like(wanted))


def _verdict(
    z: Tensor, residuals: Tensor, balanced: Tensor, better: Tensor, runs_off: Tensor
) -> Verdict:
    can_descend = balanced & _has_moved(better, z)
    return Verdict(
        residuals, balanced & ~can_descend, can_descend, better.to(z), runs_off
    )


def _has_moved(better: Tensor, z: Tensor) -> Tensor:
    return (better != z[:, : better.shape[1]]).any(-1, keepdim=True)


def _or_below_saddles(
    better: Tensor,
    terms: Terms,
    balance: Balance,
    z: Tensor,
    wanted: Tensor,
    tol: float,
) -> Tensor:
    if not terms.problem.has_costs or terms.problem.gradient_fault:
        return better
    try:
        lower = saddles.better_point(terms, balance, z, wanted, tol)
    except RuntimeError as error:
        if not lacks_derivative(error):
            raise
        return better
    return better.where(_has_moved(better, z), lower)


def _stationary(problem: Problem, terms: Terms, balance: Balance) -> descent.Stationary:
    pull, left = (
        terms.force - terms.own_force,
        balance.force.masked_fill(balance.pinned, 0),
    )
    return descent.Stationary(problem, terms.x, pull, left, balance.allowed)


def _or_downhill(
    better: Tensor, point: descent.Stationary, wanted: Tensor, tol: float
) -> Tensor:
    wanted = wanted & ~_has_moved(better, point.x)
    return descent.better_point(point, wanted, tol).where(wanted, better)
