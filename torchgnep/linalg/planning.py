"""The search for the cheapest way to factor the matrices of a sparse pattern.

It eliminates greedily, taking the level that removes most unknowns in a unit of time.
Before each level it prices the ways to finish, and in the end it keeps the best.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgnep.linalg import costs
from torchgnep.linalg.dense import DenseLU
from torchgnep.linalg.elimination import Core, Elimination
from torchgnep.linalg.factors import Factorizer
from torchgnep.linalg.graph import Graph, Groups, padded
from torchgnep.linalg.levels import Level
from torchgnep.linalg.matrices import Pattern
from torchgnep.linalg.sparse import Array, can_be_ordered, count_fill, minimum_degree

# Beyond 4 GiB of factors, or 5 s for each sample, an iterative method is better.
MOST_ENTRIES = 2**29
MOST_TIME = 5e9
# Static pivots need more refinement, so they must be this many times as fast.
STATIC_HANDICAP = 1.5
# Searching for a level takes about 2 ms, which faster factors than this never repay.
_NEGLIGIBLE_TIME = 2e6
# The search ends when so many levels together have saved less than this share of time.
_PATIENCE, _LEAST_GAIN = 3, 0.05
# A dense core gets much cheaper only if about this share of its unknowns goes.
_FAIR_PART = 0.25
# A graph that fills so many times over, with no affordable end in sight, has none.
_MOST_GROWTH = 4


@dataclass(frozen=True)
class _Route:
    """Levels with the graphs before them, what they leave, and what they cost."""

    steps: tuple[tuple[Graph, Groups], ...]
    graph: Graph
    time: float = 0.0
    entries: float = 0.0
    is_sparse: bool = False


@dataclass(frozen=True)
class _Option:
    """Some of ``groups`` as the next level. A lower ``score`` is better."""

    score: float
    time: float
    entries: float
    groups: Groups
    index: Array


class _Search:
    """Holds the best complete route so far. Its ``last`` level shares a border."""

    def __init__(self, graph: Graph, batch: int) -> None:
        self.batch, self.time = batch, MOST_TIME * batch
        self.best: _Route | None = None
        self.last: _Option | None = None
        self.has_tried_sparse = False
        self.most_edges = _MOST_GROWTH * graph.slots.nnz
        self.offer_dense(_Route((), graph))

    def offer(
        self, route: _Route, time: float, entries: float, last: _Option | None = None
    ) -> None:
        time, entries = route.time + time, route.entries + route.graph.length + entries
        if time < self.time and entries * self.batch <= MOST_ENTRIES:
            self.time, self.best, self.last = time, route, last

    def offer_dense(self, route: _Route) -> None:
        time = costs.dense(self.batch, len(route.graph))
        time /= 1 if route.steps else STATIC_HANDICAP
        self.offer(route, time, 2 * len(route.graph) ** 2)

    def offer_sparse(self, route: _Route) -> None:
        """Offer SuperLU for the rest, but only once: finding its order is dear."""
        least = route.time + self.sparse_time(route.graph.degrees)
        if self.has_tried_sparse or least >= self.time:
            return
        if not can_be_ordered(route.graph.slots):
            return
        self.has_tried_sparse = True
        price = partial(costs.sparse, self.batch, len(route.graph))
        graph = route.graph.induced(minimum_degree(route.graph.slots))
        most = (self.time - route.time) / (price(1, 0) - price(0, 0))
        entries, flops = count_fill(graph.slots, min(most, MOST_ENTRIES / self.batch))
        route = replace(route, graph=graph, is_sparse=True)
        self.offer(route, price(entries, flops), 2 * entries)

    def options(self, route: _Route, groups: Groups) -> tuple[_Option, _Option]:
        """Return the best of ``groups`` for one more level, and for the last level.

        All are padded to the largest, so a choice takes so many of the smallest.
        """
        sizes, borders = (
            np.diff(v.indptr) for v in (groups.members, groups.neighbours)
        )
        order = np.argsort(sizes + borders, kind="stable")
        size, border = (1.0 * np.maximum.accumulate(v[order]) for v in (sizes, borders))
        count, gone = np.arange(1, len(order) + 1), np.cumsum(sizes[order])
        rest = 1.0 * len(route.graph) - gone

        def best(score: Array, time: Array, entries: Array) -> _Option:
            k = int(score.argmin())
            return _Option(score[k], time[k], entries[k], groups, order[: k + 1])

        time = costs.level(self.batch, count, size, border, False)
        total = costs.level(self.batch, count, size, rest, True)
        total += costs.dense(self.batch, rest)
        return (
            best(time / gone, time, count * (size + border) ** 2),
            best(total, total, count * size * (size + 3 * rest) + 3 * rest**2),
        )

    def run(self, route: _Route, is_multiplier: Array) -> None:
        """Eliminate for as long as a better route may come of it."""
        border, finishes = is_multiplier, [np.inf] * _PATIENCE
        if self.sparse_time(route.graph.degrees) < _NEGLIGIBLE_TIME:
            self.offer_sparse(route)
        while len(route.graph) and self.time - route.time > _NEGLIGIBLE_TIME:
            graph = route.graph
            step, border, finish = self.next_level(route, border)
            groups = step.groups.subset(step.index)
            # SuperLU would do this level's work faster, so it may do all the rest.
            if step.time > self.sparse_time(2 * graph.degrees[groups.members.indices]):
                self.offer_sparse(route)
            time, entries = route.time + step.time, route.entries + step.entries
            is_stalled = finish > (1 - _LEAST_GAIN) * finishes[-_PATIENCE]
            if is_stalled or self.is_hopeless(route, step):
                break
            smaller, rest = graph.without(groups)
            route = _Route((*route.steps, (graph, groups)), smaller, time, entries)
            border, finishes = border[rest], [*finishes, finish]
            self.offer_dense(route)
        self.offer_sparse(route)

    def is_hopeless(self, route: _Route, step: _Option) -> bool:
        """Return whether going on is too dear, if no later level beats ``step``."""
        outlook = max(step.time, step.score * len(route.graph) * _FAIR_PART)
        return (
            route.time + outlook >= self.time
            or (route.entries + step.entries) * self.batch > MOST_ENTRIES
            or (self.best is None and route.graph.slots.nnz > self.most_edges)
        )

    def sparse_time(self, counts: Array) -> float:
        """Return SuperLU's least time for columns with so many entries each."""
        return costs.sparse(self.batch, len(counts), counts.sum(), 0)

    def next_level(self, route: _Route, border: Array) -> tuple[_Option, Array, float]:
        """Offer each last level, with blocks inside ``border`` or between the hubs.

        Returns:
            The best other level, the better border, and the least time of a route
            that ends here.
        """
        graph, hubs = route.graph, route.graph.hubs()
        borders = [hubs] if border.all() or (hubs == border).all() else [border, hubs]
        choices = [*map(graph.components, borders), graph.independent_nodes()]
        steps, lasts = zip(*(self.options(route, v) for v in choices), strict=True)
        for last in lasts:
            self.offer(route, last.time, last.entries, last)
        times = [route.time + last.time for last in lasts]
        step = min(steps, key=lambda option: option.score)
        return step, borders[int(np.argmin(times[:-1]))], min(times)


def plan(pattern: Pattern, batch: int, primal: int) -> Factorizer | None:
    """Return the cheapest factorizer found, or None if none is affordable."""
    size, device = pattern.shape[0], pattern.rows.device
    rows, columns = pattern.rows.cpu().numpy(), pattern.columns.cpu().numpy()
    whole = Graph.of(rows, columns, size)
    search = _Search(whole, batch)
    search.run(_Route((), whole), np.arange(size) >= primal)
    if search.best is None:
        return None
    steps, graph = list(search.best.steps), search.best.graph
    if search.last is not None:
        groups = search.last.groups.subset(search.last.index).with_shared_border()
        steps.append((graph, groups))
        graph = graph.without(groups)[0]
    if not steps and not search.best.is_sparse:
        return DenseLU()
    graphs = [before for before, _ in steps] + [graph]
    levels = [
        Level(*(_tensor(v, device) for v in _index_maps(*step, after)))
        for step, after in zip(steps, graphs[1:], strict=True)
    ]
    is_sparse = search.best.is_sparse
    slots = _tensor(graph.slots.data if is_sparse else graph.slots.toarray(), device)
    core = Core(
        _tensor(graph.places, device), slots, graph.slots if is_sparse else None
    )
    homes = whole.look_up(rows, columns)
    repeats = np.flatnonzero(homes != 1 + size + np.arange(len(rows)))
    moves = _tensor(repeats, device), _tensor(homes[repeats], device)
    return Elimination(*moves, graph.length, levels, core)


def _index_maps(graph: Graph, groups: Groups, after: Graph) -> list[Array]:
    """Return the fields of the ``Level`` that leads from ``graph`` to ``after``."""
    own, border = padded(groups.members), padded(groups.neighbours)
    places = np.append(graph.places, 0)
    renumbered = np.full(places.max() + 1, -1)
    renumbered[after.places] = np.arange(len(after))
    later = renumbered[places[border]]
    maps = [
        places[own],
        places[border],
        graph.look_up(own[:, :, None], own[:, None]),
        graph.look_up(own[:, :, None], border[:, None]),
        graph.look_up(border[:, None], own[:, :, None]),
        after.look_up(later[:, :, None], later[:, None]),
    ]
    if own.shape[1] > 1 or len(border) == 1:
        return maps
    unknowns, neighbours, _, upper, lower, update = maps
    sides = upper[:, 0].T, lower[:, 0].T, update.transpose(1, 2, 0)
    return [unknowns[:, 0], neighbours.T, unknowns[:, 0], *sides]


def _tensor(index: Array, device: torch.device) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(index, np.int64)).to(device)
