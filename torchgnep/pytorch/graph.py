"""The one walk through autograd's graph, and the common questions that it answers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from torch import Tensor

from torchgnep.pytorch import private
from torchgnep.pytorch.private import Node

# For each node, the node and the result that each of its inputs comes from.
Graph = dict[Node, tuple[tuple[Node, int], ...]]


def walk(
    results: Iterable[Tensor], enters: Callable[[Node], bool] | None = None
) -> Graph:
    """Return the graph of ``results``, in which each node comes after its inputs.

    A node that the walk never ``enters`` is left out, with all that only it reads.
    """
    graph: Graph = {}
    seen: set[Node] = {None}
    stack: list[tuple[Node, Any]] = [(result.grad_fn, None) for result in results]
    while stack:
        node, edges = stack.pop()
        if edges is not None:
            graph[node] = edges
        elif node not in seen:
            seen.add(node)
            if enters is None or enters(node):
                stack.append((node, edges := node.next_functions))
                stack += [(child, None) for child, _ in edges if child not in seen]
    return graph


def kind_of(node: Node) -> str:
    """Return the name of the operation that ``node`` records, such as "Mul"."""
    name: str = node.name()
    return name.partition("Backward")[0]


def readers_in(graph: Graph) -> dict[Node, list[Node]]:
    """Return, for each node, the nodes that read it."""
    readers: dict[Node, list[Node]] = {node: [] for node in graph}
    for node, edges in graph.items():
        for child, _ in edges:
            if child in readers:
                readers[child].append(node)
    return readers


def leaves_in(graph: Graph) -> Iterator[Tensor]:
    """Yield each leaf that needs a gradient."""
    return (node.variable for node in graph if hasattr(node, "variable"))


def made_since(number: int) -> Callable[[Node], bool]:
    """Return the test for leaves, and for nodes from ``next_node_number()`` on."""
    return lambda node: private.node_number(node) >= number


def hooked_late(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` without saved-tensor hooks, then apply them late."""
    with private.without_hooks() as stack:
        is_new = made_since(private.next_node_number())
        result = function(*args)
        if stack and isinstance(result, Tensor):
            for node in walk([result], is_new):
                for saved in private.unhooked_tensors(node):
                    saved.register_hooks(*stack[0])
    return result
