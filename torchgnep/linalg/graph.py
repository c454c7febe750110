"""The graph of a sparse matrix during elimination, and its independent groups."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from torchgnep.linalg.sparse import Array
from torchgnep.pytorch.deadline import check_deadline

# Each round of Luby's method settles most of the nodes that are still open.
_ROUNDS = 4


@dataclass(frozen=True)
class Groups:
    """Sets of nodes with no edge from one set to another.

    Attributes:
        members: (G, n), the nodes of each.
        neighbours: (G, n), the other nodes that each touches.
    """

    members: sp.csr_array
    neighbours: sp.csr_array

    def subset(self, index: Array) -> "Groups":
        """Return the groups in ``index``."""
        index = np.sort(index)
        return Groups(self.members[index], self.neighbours[index])

    def with_shared_border(self) -> "Groups":
        """Return the groups with one row of ``neighbours``, the union of theirs."""
        size = self.members.shape[1]
        nodes = np.flatnonzero(np.bincount(self.neighbours.indices, minlength=size))
        return Groups(self.members, _incidence(0 * nodes, nodes, (1, size)))


@dataclass(frozen=True)
class Graph:
    """A symmetric pattern with a full diagonal.

    Attributes:
        slots: (n, n), for each entry its slot in the table of values, from 1 on.
        places: (n,), for each node its place in the vector of unknowns, from 1 on.
        length: The number of slots given out so far, with slot 0.
    """

    slots: sp.csr_array
    places: Array
    length: int

    @classmethod
    def of(cls, rows: Array, columns: Array, size: int) -> "Graph":
        """Return the graph of a pattern.

        The table begins with a zero, the diagonal, and the pattern's values in their
        order. A place that occurs twice has just one of its slots.
        """
        places = np.arange(1, size + 1)
        rows, columns = np.append(places - 1, rows), np.append(places - 1, columns)
        edges = _incidence(rows, columns, (size, size))
        check_deadline()
        first = np.unique(rows * size + columns, return_index=True)[1]
        slots = sp.csr_array((1 + first, edges.indices, edges.indptr), edges.shape)
        return cls(slots, places, 1 + len(rows))._with_edges(edges.T.tocsr())

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def degrees(self) -> Array:
        """The number of entries in each row, (n,)."""
        return np.asarray(np.diff(self.slots.indptr))

    def look_up(self, rows: Array, columns: Array) -> Array:
        """Return the slots of entries; 0 if there is none, or if a node is -1."""
        check_deadline()
        rows, columns = np.broadcast_arrays(rows, columns)
        if not rows.size:
            return np.zeros(rows.shape, np.int64)
        slots = np.asarray(self.slots[rows.ravel(), columns.ravel()], np.int64)
        return np.where((rows < 0) | (columns < 0), 0, slots.reshape(rows.shape))

    def induced(self, nodes: Array) -> "Graph":
        """Return the graph on ``nodes``, in their order."""
        slots = self.slots[nodes][:, nodes]
        slots.sort_indices()
        return Graph(slots, self.places[nodes], self.length)

    def without(self, groups: Groups) -> tuple["Graph", Array]:
        """Return the graph after eliminating ``groups``, and the nodes that remain."""
        rest = np.flatnonzero(
            np.bincount(groups.members.indices, minlength=len(self)) == 0
        )
        touched = groups.neighbours[:, rest]
        return self.induced(rest)._with_edges(touched.T.tocsr() @ touched), rest

    def _with_edges(self, edges: sp.csr_array) -> "Graph":
        check_deadline()
        edges.sort_indices()
        # The sum's lowest bit marks the edges, and the others keep the old slots.
        slots = 2 * self.slots + edges.astype(np.int64)
        slots.data >>= 1
        new = np.flatnonzero(slots.data == 0)
        slots.data[new] = self.length + np.arange(len(new))
        return Graph(slots, self.places, self.length + len(new))

    def independent_nodes(self) -> Groups:
        """Return single nodes, of low degree first, by Luby's method."""
        size, starts, ends = len(self), self.slots.indptr[:-1], self.slots.indices
        rank = self.degrees + np.random.default_rng(0).random(size)
        is_chosen = np.zeros(size, bool)
        for _ in range(_ROUNDS):
            is_chosen |= (np.minimum.reduceat(rank[ends], starts) == rank) & (
                rank < np.inf
            )
            rank[np.logical_or.reduceat(is_chosen[ends], starts)] = np.inf
            if rank.min() == np.inf:
                break
        nodes = np.flatnonzero(is_chosen)
        return self._groups(np.arange(len(nodes)), nodes)

    def hubs(self) -> Array:
        """Return which nodes lie above the widest gap in the degrees, (n,)."""
        degrees = np.unique(self.degrees)
        if len(degrees) == 1:
            return np.zeros(len(self), bool)
        is_hub: Array = self.degrees > degrees[np.argmax(degrees[1:] / degrees[:-1])]
        return is_hub

    def components(self, is_border: Array) -> Groups:
        """Return the parts into which the graph falls without a border."""
        nodes = np.flatnonzero(~is_border)
        inner = self.slots[nodes][:, nodes]
        # The pattern is symmetric, and strong components need no transpose.
        return self._groups(connected_components(inner, connection="strong")[1], nodes)

    def _groups(self, labels: Array, nodes: Array) -> Groups:
        members = _incidence(labels, nodes, (labels.max() + 1, len(self)))
        return Groups(members, (members @ self.slots.astype(bool)) > members)


def padded(sets: sp.csr_array) -> Array:
    """Return the nodes in each row of ``sets``, filled up with -1."""
    sets = sets.sorted_indices()
    counts = np.diff(sets.indptr)
    nodes = np.full((len(counts), counts.max()), -1, sets.indices.dtype)
    nodes[np.arange(nodes.shape[1]) < counts[:, None]] = sets.indices
    return nodes


def _incidence(rows: Array, columns: Array, shape: tuple[int, int]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
