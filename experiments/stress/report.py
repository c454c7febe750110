"""The tables and the figure of a stress test."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence

from matplotlib.figure import Figure

from experiments.stress.results import FALSE_STATUSES, RAISED, SILENT, WARNED, Result


def summary(results: Sequence[Result]) -> dict[str, str]:
    """Return the figures of one precision, by their labels."""
    defined = [r for r in results if r.finding.defined]
    convex = [r for r in defined if r.finding.feasible and r.recipe.convex]
    others = [r for r in defined if not r.recipe.convex]
    infeasible = [r for r in results if not r.finding.feasible]
    errors = [r.gradient_error for r in results if r.gradient_error is not None]
    iterations = [r.iterations for r in results if r.status == "SOLVED"]
    faults = Counter(r.fault for r in results)
    return {
        "convex feasible games solved": _share(convex, "SOLVED"),
        "games that are not convex solved": _share(others, "SOLVED"),
        "infeasible games recognised": _share(infeasible, "INFEASIBLE"),
        "false statuses": str(sum(faults[name] for name in FALSE_STATUSES)),
        **{name: str(faults[name]) for name in (*FALSE_STATUSES, SILENT, WARNED)},
        RAISED: str(faults[RAISED]),
        "gradients compared": str(len(errors)),
        "gradient error: median; worst": _spread(errors, ".0e"),
        "iterations if solved: median; most": _spread(iterations, ".0f"),
    }


def table(by_dtype: dict[str, list[Result]]) -> str:
    """Return the ``summary`` of each precision as a column."""
    columns = [summary(group) for group in by_dtype.values()]
    head = [f"{sum(map(len, by_dtype.values()))} games", *by_dtype]
    return _markdown(head, [[row, *(c[row] for c in columns)] for row in columns[0]])


def family_table(results: Sequence[Result]) -> str:
    """Return a line for each family, with its counts as "float64 + float32"."""
    counts: dict[str, Counter[tuple[str, str]]] = defaultdict(Counter)
    for r in results:
        labels = ["games", "false status" if r.fault in FALSE_STATUSES else r.fault]
        labels += ["compared"] * (r.gradient_error is not None)
        counts[r.recipe.family].update((label, r.recipe.dtype) for label in labels)
    labels = ["games", "unsolved", "false status", "compared", SILENT, WARNED, RAISED]
    lines = [
        [family, *(f"{c[k, 'float64']} + {c[k, 'float32']}" for k in labels)]
        for family, c in sorted(counts.items())
    ]
    return _markdown(["float64 + float32", *labels], lines)


def plot(by_dtype: dict[str, list[Result]]) -> Figure:
    """Draw, for each trait, the share of games with a fault and the work they took."""
    groups = defaultdict(list)
    for dtype, results in by_dtype.items():
        for result in results:
            for trait in result.recipe.traits():
                groups[dtype, trait].append(result)
    traits = sorted({trait for _, trait in groups if not trait.startswith("dtype")})

    figure = Figure(figsize=(9, 18), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for dtype, marker in zip(by_dtype, "ox", strict=True):
        rows = [row for row, trait in enumerate(traits) if groups[dtype, trait]]
        games = [groups[dtype, traits[row]] for row in rows]
        faults = [100 * statistics.mean(bool(r.fault) for r in g) for g in games]
        work = [statistics.mean(r.iterations for r in g) for g in games]
        left.plot(faults, rows, marker, label=dtype)
        right.plot(work, rows, marker)
    left.set_yticks(range(len(traits)), traits, fontsize=8)
    left.set(xlabel="games unsolved or misjudged (%)", ylim=(len(traits), -1))
    right.set(xlabel="mean inner iterations", xlim=0)
    for axes in (left, right):
        axes.grid(alpha=0.3)
    left.legend()
    return figure


def _share(group: Sequence[Result], status: str) -> str:
    count = sum(r.status == status and r.fault not in FALSE_STATUSES for r in group)
    return f"{count} of {len(group)} ({count / len(group):.2%})" if group else "-"


def _spread(values: Sequence[float], form: str) -> str:
    if not values:
        return "-"
    return f"{statistics.median(values):{form}}; {max(values):{form}}"


def _markdown(head: list[str], lines: list[list[str]]) -> str:
    lines = [head, ["---"] * len(head), *lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
