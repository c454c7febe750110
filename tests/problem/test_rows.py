"""Constraints of every form, and whom they bind."""

import warnings

import pytest
import torch

import torchgnep as tg
from tests.small_games import cap, close, double, leaf, players_of_g, slopes


def sparse_layout(A, layout):
    with warnings.catch_warnings(action="ignore"):  # Torch calls CSR and CSC beta.
        return A.to_sparse(layout=layout)


FORMS = {
    "function": lambda c, **options: cap(c, **options),
    "dense": lambda c, **options: tg.LinearInequality([[1, 1]], c, **options),
    "sparse": lambda c, **options: tg.LinearInequality(
        double([[1, 1]]).to_sparse(), c, **options
    ),
}


def g_with(**constraints):
    return tg.Game(players_of_g(), constraints)


@pytest.mark.parametrize(
    "constraints",
    [
        {},
        {"none": tg.LinearInequality(torch.zeros(0, 2), torch.zeros(0))},
        {"none": tg.LinearEquality(torch.zeros(0, 2).to_sparse(), 0)},
        {"none": tg.Inequality(lambda x: x["p"][None][:0])},
    ],
    ids=["absent", "dense", "sparse", "function"],
)
def test_no_rows(solve, constraints):
    a = leaf([3, 4])
    solution = solve(tg.Game(players_of_g(a), constraints))
    close(solution.x, [1, 2])
    close(slopes(solution["p"], a), [1, -0.5])
    assert [m.shape for m in solution.multipliers.values()] == [(0,)] * len(constraints)


@pytest.mark.parametrize(
    "rows",
    [tg.Equality(lambda x: x["p"] + x["q"] - 4), tg.LinearEquality([[1, 1]], 4)],
    ids=["function", "matrix"],
)
def test_only_an_equality(solve, rows):
    solution = solve(g_with(rows=rows))
    close(solution.x, [1.5, 2.5])
    close(solution.multipliers["rows"].sum(), -1)


def test_multipliers_come_in_the_users_order(solve):
    solution = solve(
        g_with(
            slack=cap(9),
            band=tg.LinearInequality([[1, 1], [-1, -1]], [5, -4]),
            also=FORMS["sparse"](8),
        )
    )
    close(solution.x, [1.5, 2.5])
    assert list(solution.multipliers) == ["slack", "band", "also"]
    close(solution.multipliers["band"], [0, 1])


def test_a_multiplier_is_shaped_as_its_constraint(solve):
    target = torch.arange(12.0).double().reshape(2, 2, 3)
    player = tg.Player((2, 3), lambda x: (x["x"] - target).square().sum((1, 2)) / 2)
    rows = {"rows": tg.Inequality(lambda x: x["x"] - 4.5)}
    solution = solve(tg.Game({"x": player}, rows, batch_shape=2))
    close(solution["x"], target.clamp(max=4.5))
    close(solution.multipliers["rows"], (target - 4.5).relu())


@pytest.mark.parametrize("pad", [0, 1, torch.inf])
def test_rows_that_only_pad(solve, pad):
    A, b = leaf([[1, 1], [0, 0]]), leaf([2, pad])
    solution = solve(g_with(rows=tg.LinearInequality(A, b)))
    solution["p"].backward()
    close(solution.x, [0.5, 1.5])
    close(solution.multipliers["rows"], [1, 0])
    close(b.grad, [0.5, 0])
    close(A.grad[1], [0, 0])


def test_an_infinite_limit_switches_a_row_off(solve, g):
    c = leaf([2, torch.inf])
    solution = solve(g(c=c))
    close(solution.x, [[0.5, 1.5], [1, 2]])
    close(slopes(solution["p"], c), [0.5, 0])


def test_a_constraint_that_ignores_the_variables(solve):
    solution = solve(g_with(idle=tg.Inequality(lambda x: double(-1)), cap=cap(2)))
    close(solution.x, [0.5, 1.5])


@pytest.mark.parametrize("form", FORMS)
def test_weights_select_a_normalised_equilibrium(solve, form):
    solution = solve(g_with(cap=FORMS[form](2, weights={"p": 1, "q": 2})))
    close(solution.x, [1, 1])
    close(solution.multipliers["cap"].sum(), 1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("binds", "x"), [("p", [0, 2]), (["p", "q"], [0.5, 1.5])])
def test_only_bound_players_give_way(solve, form, binds, x):
    close(solve(g_with(cap=FORMS[form](2, binds=binds))).x, x)


def test_each_sample_has_its_own_weight(solve):
    rows = {"cap": cap(2, weights={"q": double([1, 2])})}
    close(solve(tg.Game(players_of_g(), rows, batch_shape=2)).x, [[0.5, 1.5], [1, 1]])


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(("over", "A"), [("q", [[1]]), (["q", "p"], [[1, 0]])])
def test_over_names_the_columns_in_order(solve, over, A, is_sparse):
    A = double(A).to_sparse() if is_sparse else A
    close(solve(g_with(rows=tg.LinearInequality(A, 1, over=over))).x, [2, 1])


@pytest.mark.parametrize(
    "layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc], ids=str
)
def test_each_sparse_layout_gets_the_gradient_of_the_dense_matrix(solve, layout):
    A = leaf([[1, 2]])
    dense, sparse = (
        slopes(solve(g_with(rows=tg.LinearInequality(matrix, 2)))["p"], A)
        for matrix in (A, sparse_layout(A, layout))
    )
    close(sparse.to_dense(), dense)


def test_repeated_entries_of_a_sparse_matrix_add_up(solve):
    A = torch.sparse_coo_tensor(
        [[0, 0, 0], [0, 1, 0]], [0.25, 1, 0.75], check_invariants=True
    )
    close(solve(g_with(rows=tg.LinearInequality(A, 2))).x, [0.5, 1.5])


def test_a_disc_as_a_constraint_has_the_multiplier_of_the_algebra(solve):
    # 2 (x - target) + 2 lam x = 0 on the unit circle, so 1 + lam = |target| = 5.
    player = tg.Player(2, lambda x: (x["x"] - double([3, 4])).square().sum())
    rows = {"disc": tg.Inequality(lambda x: x["x"].square().sum() - 1)}
    solution = solve(tg.Game({"x": player}, rows))
    close(solution.x, [0.6, 0.8])
    close(solution.multipliers["disc"], 4)


def test_a_norm_without_a_derivative_at_the_start(solve):
    player = tg.Player(2, lambda x: (x["x"] - double([3, 4])).square().sum())
    rows = {"disc": tg.Inequality(lambda x: x["x"].square().sum().sqrt() - 1)}
    close(solve(tg.Game({"x": player}, rows)).x, [0.6, 0.8])
