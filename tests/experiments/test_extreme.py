"""The extreme families and their judge, checked without the solver."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchgnep as tg
from experiments.stress.extreme.curves import CURVES, network_loss, network_slope
from experiments.stress.extreme.face import Face
from experiments.stress.extreme.families import draw_model
from experiments.stress.extreme.recipes import FAMILIES, ExtremeRecipe
from experiments.stress.extreme.regret import flaws
from experiments.stress.results import LIMITS
from experiments.stress.trials import ExtremeTrial

RECIPES = [ExtremeRecipe.from_seed(seed) for seed in range(700)]
VARIANTS = [variant for variants in FAMILIES.values() for variant in variants]


def recipes(count=4, **traits):
    wanted = {f"{name}={value}" for name, value in traits.items()}
    return [recipe for recipe in RECIPES if wanted <= set(recipe.traits())][:count]


def alone(variant, **changes):
    plain = {"players": 1, "rows": "none", "form": "cost", "coupled": False}
    return replace(recipes(variant=variant)[0], **(plain | changes))


def is_flawed(model, x):
    tolerance = LIMITS[model.recipe.dtype].point
    return np.array(flaws(model, x, model.rounded(model.prices), tolerance), bool)


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_rounded_answer_passes_and_so_do_its_neighbours_in_the_dtype(
    variant, dtype
):
    for recipe in recipes(variant=variant, dtype=dtype):
        model = draw_model(recipe, 8)
        ways = np.random.default_rng(0).choice([-np.inf, np.inf], model.x.shape)
        neighbour = np.nextafter(model.x.astype(dtype), ways.astype(dtype))
        assert not is_flawed(model, model.x).any(), recipe
        assert not is_flawed(model, neighbour.astype(float)).any(), recipe


@pytest.mark.parametrize("dtype", LIMITS)
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "nonconvex"])
def test_an_error_in_any_one_entry_shows(family, dtype):
    for recipe in recipes(6, family=family, dtype=dtype):
        model = draw_model(recipe, 8)
        error = 100 * LIMITS[dtype].point * np.maximum(abs(model.x), model.unit)
        for entry in np.eye(model.x.shape[-1]):
            shown = is_flawed(model, model.x + entry * error)
            # Where a row's price cancels q, a flat root is lost in their rounding.
            is_lost = recipe.variant in ("flat", "steep") and recipe.rows != "none"
            # With linear costs, an action that is free of cost may take any share.
            is_tied = (recipe.variant, recipe.coupled) == ("costs", False)
            assert shown.all() or is_lost or is_tied, recipe


@pytest.mark.parametrize("domain", ["simplex", "logit", "budget"])
def test_a_wrong_mix_shows_beside_a_mask(domain):
    model = draw_model(alone("costs", domain=domain, dtype="float32", coupled=True), 16)
    assert model.data["q"].max() > 1e10
    used = model.x > 0
    even = used / used.sum(-1, keepdims=True)
    is_far = abs(even - model.x).max(-1) > 0.05
    assert is_far.any()
    assert is_flawed(model, even)[is_far].all()


def test_one_player_spans_twelve_orders_of_magnitude():
    model = draw_model(alone("sizes", size=6), 200)
    assert 1e11 < (model.unit.max(-1) / model.unit.min(-1)).max() <= 1e12


@pytest.mark.parametrize("variant", FAMILIES["saturating"])
def test_a_point_far_out_on_a_flat_tail_fails(variant):
    model = draw_model(alone(variant), 8)
    model.data["upper"][:] = np.inf
    assert is_flawed(model, model.x + 4e17).all()
    assert is_flawed(model, model.x * np.nan).all()


@pytest.mark.parametrize("dtype", LIMITS)
def test_a_double_well_has_a_maximum_between_two_strict_minima(dtype):
    trial = ExtremeTrial(alone("wells", domain="free", size=2, dtype=dtype))
    model = trial.model
    for offset in ([0, 0], [1, 0]):
        findings = trial.judge_point(model.x + offset, model.prices)
        assert all("curvature" in f.flaw and f.may_be_saddle for f in findings)
    minimum = model.rounded(model.x + np.array([1, -1]))
    findings = trial.judge_point(minimum, model.prices)
    assert not any(f.flaw or f.may_be_saddle for f in findings)


def test_a_concave_cost_is_left_at_a_bound_without_a_force_and_kept_at_one_with():
    trial = ExtremeTrial(alone("concave", domain="box", size=1))
    zeros = 0 * trial.model.x
    trial.model.data.update(q=zeros, lower=zeros, upper=zeros + 1)  # -x**2 / 2
    assert all(f.flaw for f in trial.judge_point(zeros, trial.model.prices))
    findings = trial.judge_point(zeros + 1, trial.model.prices)
    assert not any(f.flaw or f.may_be_saddle for f in findings)


@pytest.mark.parametrize("variant", ["concave", "indefinite", "network"])
def test_the_local_minima_that_scipy_finds_pass(variant):
    domain = "free" if variant == "network" else "ball"
    recipe = alone(variant, domain=domain, size=8, coupled=True, dtype="float32")
    trial = ExtremeTrial(recipe)
    data, points = trial.model.data, []
    for i, start in enumerate(trial.model.x + np.random.default_rng(0).normal(size=8)):

        def cost(x, i=i):
            value = x @ (data["M"][i] @ x / 2 + data["q"][i])
            if variant == "network":
                value += network_loss(x, data["inputs"][i], data["targets"][i])
            return value

        def room(x, i=i):
            return data["radius"][i] ** 2 - ((x - data["middle"][i]) ** 2).sum()

        rows = [{"type": "ineq", "fun": room}] * (domain == "ball")
        points.append(
            minimize(cost, start, constraints=rows, method="SLSQP", tol=1e-11).x
        )
    findings = trial.judge_point(np.array(points), trial.model.prices)
    assert [f.flaw for f in findings if f.flaw] == []
    assert sum(not f.may_be_saddle for f in findings) > len(findings) / 2


@pytest.mark.parametrize("name", CURVES)
def test_each_slope_is_the_derivative_of_its_value(name):
    u, r, k = torch.tensor(np.random.default_rng(0).uniform(0.1, 1, (3, 4, 3)))
    value, slope, best = CURVES[name]
    expected = torch.func.grad(lambda u: value(u, r, k).sum())(u)
    np.testing.assert_allclose(slope(u.numpy(), r.numpy(), k.numpy()), expected)
    if best:
        r, k = r.numpy(), k.numpy()
        np.testing.assert_allclose(slope(best(r, k), r, k), 0, atol=1e-12)


def test_the_network_slope_is_the_derivative_of_its_loss():
    rng = np.random.default_rng(0)
    arrays = [rng.normal(size=shape) for shape in ((2, 8), (2, 5, 3), (2, 5))]
    gradient = torch.func.grad(lambda *a: network_loss(*a).sum())
    expected = gradient(*map(torch.tensor, arrays))
    np.testing.assert_allclose(network_slope(*arrays), expected)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_library_is_given_the_game_that_is_judged(variant):
    for recipe in recipes(variant=variant, dtype="float64"):
        trial = ExtremeTrial(replace(recipe, rows="none"))
        model = trial.model
        x = model.x + 0.01 * model.unit
        if recipe.domain != "free":
            for player in trial.game.players.values():
                player.domain = None
            model.recipe = replace(model.recipe, domain="free")
        residuals = tg.certificates.kkt_residuals(trial.game, torch.tensor(x))
        expected = abs(model.force(x)).max(-1)
        np.testing.assert_allclose(residuals[1].detach(), expected, 1e-6, 1e-12)


def test_the_derivative_matches_the_inverse_of_the_matrix():
    model = draw_model(alone("quadratic", domain="free", players=2, coupled=True), 8)
    slope, condition, drift = Face(model, model.x, 1e-3).derivative()
    M, slopes = model.data["M"], model.slopes
    push = slopes["M"] @ model.x[..., None] + slopes["q"][..., None]
    np.testing.assert_allclose(slope, -np.linalg.solve(M, push)[..., 0], atol=1e-5)
    assert condition.max() < 100
    assert drift.max() < 1e-3


def test_no_derivative_is_claimed_at_a_kink():
    model = draw_model(alone("quadratic", domain="free", dtype="float64"), 8)
    model.data["lower"] = model.x
    assert np.isinf(Face(model, model.x, 1e-6).derivative()[1]).all()


def test_exponential_costs_are_steep_but_finite_at_the_start():
    for dtype, steep in (("float32", 1e15), ("float64", 1e150)):
        batches = recipes(12, family="exponential", dtype=dtype)
        models = [draw_model(recipe, 16) for recipe in batches]
        largest = max(abs(model.force(model.start)).max() for model in models)
        assert steep < largest < np.finfo(dtype).max / 1e6
