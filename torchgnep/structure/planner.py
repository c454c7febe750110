"""Chooses a function's plan, mends it if it is stale, and keeps it for later solves."""

import math
from collections.abc import Callable, Hashable

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchgnep.linalg.memory import Memory
from torchgnep.structure.graph import (
    Form,
    LiftedJacobian,
    held_open,
    read_form,
)
from torchgnep.structure.plan import Plan, lower_idle_sums
from torchgnep.structure.search import Search

# An output, (B, h), and the point, (B, w), that its graph starts from.
Graph = tuple[Tensor, Tensor]
Generic = Callable[[], Graph]

# A pattern that has grown this often in one solve is not going to settle.
_MAX_REPAIRS = 8
# The search for a plan takes at most about this many times the plan's own products.
_SEARCH_FACTOR = 4
# The cache holds the functions of a few games, in about half a gigabyte at most.
_CACHED_PLANS = 32
_CACHED_ENTRIES = 2**23


def plan_cache() -> Memory:
    """Return a store for the plans last used. None is the verdict "no structure"."""
    return Memory(
        _CACHED_PLANS,
        lambda plans: sum(p.support.nnz for p in plans if p) > _CACHED_ENTRIES,
    )


_PLANS = plan_cache()


class Planner:
    """The search for one function's structure, over one solve.

    Attributes:
        plan: The present plan, or None if there is no useful structure.
        has_forward: Whether forward products are thought to work.
        products: The number of products that the searches have used.
    """

    def __init__(self, lifts_sums: bool) -> None:
        self.plan: Plan | None = None
        self.has_forward = True
        self.products = 0
        self._wants_lifts = self._may_lift = lifts_sums
        self._key: Hashable = None
        self._searches = self._repairs = 0
        self._must_search = False
        self._effort = math.inf

    def prepare(
        self, present: Graph, generic: Generic, most_products: float
    ) -> LiftedJacobian | None:
        """Return the graph with the plan's sums lifted, or None if there is no plan.

        A plan with more than ``most_products`` is not searched for at length.
        """
        effort = _SEARCH_FACTOR * most_products
        if effort > self._effort and self.plan is None:
            self._key = None  # The last search may have been cut short.
        self._effort = effort
        if self._key is not None and not self._must_search:
            if self.plan is None:
                return None
            if not self.plan.lifts:  # Only lifting needs the graph's form.
                return LiftedJacobian(*present)
        form, (output, point) = read_form(*present), present
        shape = (output.shape[1], point.shape[1])
        key = (form.signature, shape, self._wants_lifts, point.device)
        if key != self._key:
            self._key = key
            is_known, self.plan = _PLANS.look_up(key)
            is_known = is_known or _PLANS.look_up((key, self._effort))[0]
            self._must_search |= not is_known
            self.has_forward &= self.plan is None or self.plan.has_forward
        if self._must_search:
            self._adopt(self._find(_like(form, generic) or present))
            self._must_search = False
        return _lift(present, form, self.plan.lifts) if self.plan else None

    def repair(self, present: Graph, generic: Generic) -> bool:
        """Search at a point where the plan failed, and tell if that changes it."""
        plan, form, is_inherited = self.plan, read_form(*present), not self._searches
        assert plan is not None
        if self._repairs == _MAX_REPAIRS:
            self.plan = None
            return True
        self._repairs += 1
        support = self._search(_lift(present, form, plan.lifts))
        if support is not None:
            if (support + plan.support).nnz == plan.support.nnz:
                return False
            if is_inherited and (other := _like(form, generic)):
                more = self._search(_lift(other, read_form(*other), plan.lifts))
                support = support if more is None else support + more
            # The patterns of other games with the same form must not pile up.
            if not is_inherited or (support + plan.support).nnz <= 2 * support.nnz:
                support = support + plan.support
            plan = Plan.of(support, plan.lifts, self.has_forward, present[1].device)
        # A sum that was idle at first may be what fills the matrix now.
        self._adopt(self._find(present) if support is None or not plan else plan)
        return True

    def retreat(self) -> None:
        """Do without forward products; the next time without lifting; then give up."""
        self._must_search = self.has_forward or self._may_lift
        self._may_lift &= self.has_forward
        self.has_forward, self.plan = False, None

    def _adopt(self, plan: Plan | None) -> None:
        self.plan = plan
        is_final = plan is not None or self._effort == math.inf
        _PLANS.put(self._key if is_final else (self._key, self._effort), plan)

    def _find(self, graph: Graph) -> Plan | None:
        """Try the pattern that holds for all settings of the switches, then plainer."""
        form = read_form(*graph)
        sizes = {i: part.size for i, part in enumerate(form.sums) if self._may_lift}
        if form.gates:
            with held_open(form.gates):
                if plan := self._plan_with(graph, form, sizes):
                    return plan
        plan = self._plan_with(graph, form, sizes)
        return self._plan_with(graph, form, {}) if sizes and not plan else plan

    def _plan_with(
        self, graph: Graph, form: Form, sizes: dict[int, int]
    ) -> Plan | None:
        support = self._search(_lift(graph, form, sizes))
        if support is None:
            return None
        support, sizes = lower_idle_sums(support, sizes)
        return Plan.of(support, sizes, self.has_forward, graph[1].device)

    def _search(self, graph: LiftedJacobian) -> csr_array | None:
        self._searches += 1
        search = Search(graph, self.has_forward, self._searches, self._effort)
        try:
            return search.run()
        finally:
            self.products += search.products


def _lift(graph: Graph, form: Form, sizes: dict[int, int]) -> LiftedJacobian:
    return LiftedJacobian(*graph, [form.sums[index] for index in sizes])


def _like(form: Form, generic: Generic) -> Graph | None:
    """Return the graph at the generic point, if there is one with the same sums."""
    try:
        with torch.enable_grad():
            graph = generic()
    except (ArithmeticError, RuntimeError, ValueError):  # A callback refuses the point.
        return None
    sums = read_form(*graph).sums
    return graph if [s.size for s in sums] == [s.size for s in form.sums] else None
