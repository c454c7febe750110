import warnings
from dataclasses import replace

import pytest
import torch

import torchgnep as tg
from experiments.stress import run
from experiments.stress.extreme.recipes import FAMILIES
from experiments.stress.planted.recipes import Recipe
from experiments.stress.report import family_table, summary
from experiments.stress.results import (
    FALSE_STATUSES,
    LIMITS,
    SILENT,
    WARNED,
    Finding,
    Result,
)

GOOD = Result(Recipe.from_seed(0), 0, "SOLVED", 1, 1.0, Finding(gradient=1.0))
NAN = float("nan")


def test_a_sample_of_planted_games_shows_no_fault(tmp_path, capsys):
    options = ["--games", "160", "--only", "family=planted", "--out", str(tmp_path)]
    results = run.main(options)

    assert len(results) == 160
    assert [f"seed {r.recipe.seed}, {r}" for r in results if r.fault] == []
    assert sum(r.gradient_error is not None for r in results) > 0
    assert "| false statuses | 0 | 0 |" in capsys.readouterr().out
    assert (tmp_path / "stress.png").exists()


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("family", FAMILIES)
def test_no_family_gets_a_false_status_or_a_silently_wrong_gradient(family, dtype):
    recipes = run.select(0, 2, [f"family={family}", f"dtype={dtype}"])
    results = [
        r for recipe in recipes for r in run.run_batch(recipe, max_iterations=300)
    ]

    wrong = [r for r in results if r.fault in (*FALSE_STATUSES, SILENT)]
    assert [f"seed {r.recipe.seed}, {r}" for r in wrong] == []
    assert any(r.status == "SOLVED" for r in results)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({}, ""),
        ({"finding": Finding(flaw="row 0 is violated")}, "false SOLVED"),
        ({"finding": Finding(feasible=False)}, "false SOLVED"),
        ({"status": "INFEASIBLE"}, "false INFEASIBLE"),
        ({"status": "SADDLE"}, "false SADDLE"),
        (
            {"status": "SADDLE", "gradient": 0, "finding": Finding(may_be_saddle=True)},
            "unsolved",
        ),
        ({"gradient": NAN, "finding": Finding()}, SILENT),
        ({"gradient": NAN, "warned": True}, WARNED),
        ({"gradient": 1.1}, SILENT),
        ({"gradient": 1.1, "warned": True}, WARNED),
        ({"gradient": 1.1, "finding": Finding()}, ""),
        ({"status": "DIVERGED"}, SILENT),
        ({"status": "TIME_LIMIT", "gradient": 0}, "unsolved"),
        (
            {"status": "DIVERGED", "gradient": 0, "finding": Finding(feasible=False)},
            "infeasibility missed",
        ),
    ],
)
def test_each_fault_is_named(changes, fault):
    assert replace(GOOD, **changes).fault == fault


def test_a_false_status_does_not_count_as_solved():
    other = run.select(0, 1, ["family=nonconvex", "dtype=float32"])[0]
    wrong = replace(GOOD, finding=Finding(flaw="row 0 is violated"))
    results = [GOOD, wrong, replace(GOOD, recipe=other, gradient=2.0)]

    figures = summary(results)
    assert figures["convex feasible games solved"] == "1 of 2 (50.00%)"
    assert figures["games that are not convex solved"] == "1 of 1 (100.00%)"
    assert (figures["false statuses"], figures[SILENT]) == ("1", "1")
    line = "| nonconvex | 0 + 1 | 0 + 0 | 0 + 0 | 0 + 1 | 0 + 1 | 0 + 0 |"
    assert line in family_table(results)


@pytest.mark.parametrize("category", [tg.SolveWarning, DeprecationWarning])
def test_only_a_solve_warning_excuses_a_gradient(category):
    t = torch.zeros(2, 1, requires_grad=True)
    x = 3 * t
    x.register_hook(lambda _: warnings.warn("inexact", category, stacklevel=1))
    gradient, warned = run.differentiate(x.sum(), t)
    assert gradient.tolist() == [3, 3]
    assert warned == (category is tg.SolveWarning)


def test_each_seed_gives_a_planted_and_an_extreme_batch_that_can_be_replayed():
    recipes = [r for r in run.select(3, 16) if "group=pitfalls" not in r.traits()]
    assert recipes[::2] == [Recipe.from_seed(seed) for seed in range(3, 10)]
    assert {recipe.family for recipe in recipes[1::2]} == set(FAMILIES)
    for recipe in recipes:
        assert run.select(recipe.seed, 1, [f"family={recipe.family}"]) == [recipe]


def test_an_unknown_trait_is_refused(capsys):
    with pytest.raises(SystemExit):
        run.main(["--games", "1", "--only", "dtype=float16"])
    assert "no batch has" in capsys.readouterr().err
