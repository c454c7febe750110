"""public_names.txt is a promise: names and options may be added, never taken back."""

import inspect
from pathlib import Path

import torchgnep as tg

PINNED = Path(__file__).with_name("public_names.txt")
# Users never call these with arguments.
UNCALLED = (
    tg.Certificate,
    tg.Domain,
    tg.Profile,
    tg.Progress,
    tg.Solution,
    tg.SolveError,
    tg.SolveWarning,
    tg.Status,
)


def public_names(module=tg, prefix=""):
    """Yield every public class, function, method and property, with its arguments."""
    members = {name: getattr(module, name) for name in module.__all__}
    for name, member in members.items():
        if not inspect.ismodule(member):
            yield prefix + name + signature(member)
        if inspect.isclass(member):
            yield from methods(member, f"{prefix}{name}.")
    for name, member in members.items():
        if inspect.ismodule(member):
            yield from public_names(member, f"{prefix}{name}.")


def methods(cls, prefix):
    own = [base for base in cls.__mro__ if base.__module__.startswith("torchgnep")]
    for name in dict.fromkeys(name for base in own for name in vars(base)):
        member = getattr(cls, name, None)
        is_method = inspect.isroutine(member) or isinstance(member, property)
        if is_method and not name.startswith("_") and name != "extra_repr":
            yield prefix + name + signature(member)


def signature(member):
    if isinstance(member, property) or member in UNCALLED:
        return ""
    parameters = inspect.signature(member).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def test_the_public_names_and_their_arguments_are_those_promised():
    assert list(public_names()) == PINNED.read_text("utf-8").splitlines()


def test_the_textbook_options_and_the_fields_of_results_are_those_promised():
    solver = tg.AMPAL.textbook(
        tol=1e-4,
        gamma=4,
        delta=0.5,
        beta=1,
        rho=1,
        growth="always",
        penalize_bounds=True,
        per_player=False,
        max_multiplier=1e6,
        least_squares_start=True,
        max_penalty=1e12,
        max_outer=50,
        max_inner=2000,
        inner_tol=1e-6,
        lipschitz_f=2,
        modulus=0,
        accelerated=True,
        average=False,
    )
    solution = solver(tg.collection.load("A.11").game)
    assert solution.residuals._fields == (
        "feasibility",
        "optimality",
        "complementarity",
    )
    assert solution.stats._fields == (
        "outer_iterations",
        "inner_iterations",
        "gradient_evaluations",
        "newton_steps",
        "jacobian_products",
        "penalty",
    )
    assert {status.name: status.value for status in tg.Status} == {
        "SOLVED": 0,
        "ITERATION_LIMIT": 1,
        "INFEASIBLE": 2,
        "DIVERGED": 3,
        "NON_FINITE": 4,
        "TIME_LIMIT": 5,
        "SADDLE": 6,
        "APPROXIMATE": 7,
    }
