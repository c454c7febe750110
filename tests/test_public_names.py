"""public_names.txt is a promise: names and options may be added, never taken back."""

from pathlib import Path

import torchgnep as tg
from experiments import api

PINNED = Path(__file__).with_name("public_names.txt")


def test_the_public_names_and_their_arguments_are_those_promised():
    found = [name + api.signature(member) for name, member in api.public_objects()]
    assert found == PINNED.read_text("utf-8").splitlines()


def test_the_api_reference_is_up_to_date():
    assert api.PAGE.read_text("utf-8") == api.render(), "run python -m experiments.api"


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
    }
