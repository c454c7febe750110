"""The audits of the callbacks, before the solve and again at its answer."""

import torch
from torch import Tensor

from torchgnep.callbacks.audits import audit_mixing, audit_projections
from torchgnep.callbacks.trace import may_hide_at
from torchgnep.linalg.batched import largest
from torchgnep.problem.problem import Problem
from torchgnep.problem.scale import working_length

# At the answer itself, slopes vanish and samples may agree. So the audits move this
# share of the way to a point at which they do not.
_ASIDE = 1e-3


@torch.no_grad()
def audit_start(problem: Problem) -> None:
    """Raise if the callbacks are faulty near the start."""
    if problem.batch and problem.trace.may_mix:
        audit_mixing(problem.trace, problem.plain_point(), not problem.gradient_fault)


@torch.no_grad()
def audit_answer(problem: Problem, z: Tensor, solved: Tensor) -> str:
    """Raise if the callbacks are faulty at ``z``, (B, n + m), as behind a hinge.

    Returns:
        Why the derivative of the samples that are ``solved``, (B, 1), is wrong, or ''.
    """
    if not (problem.batch and problem.trace.may_mix):
        return ""
    plain = problem.plain_point()
    fault = problem.gradient_fault if problem.is_exact else ""
    x = torch.lerp(z[:, : problem.n], plain, _ASIDE).where(solved, plain)
    may_hide = may_hide_at(problem.trace, x)
    audit_mixing(problem.trace, x, not (fault if problem.is_exact else may_hide))
    problem.rows.audit_answer(x)
    if not problem.is_exact:
        return ""
    if may_hide:
        fault = problem.fault_at(x) or fault
    if fault or not (problem.region.custom and problem.has_learned_data):
        return fault
    # A projection's derivative matters where the force would push the answer.
    force = problem.split(problem.operator(z))[0]
    push = (working_length(largest(x)) * force / largest(force)).nan_to_num_(0, 0, 0)
    return audit_projections(problem.callbacks, x - push * solved)
