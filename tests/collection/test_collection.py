import json
from pathlib import Path

import pytest
import torch

import torchgnep as tg

# Equilibria that were computed without this library, to about 1e-9.
REFERENCES = json.loads(Path(__file__).with_name("references.json").read_text("utf-8"))
NAMES = tg.collection.names()
# The games with one variational equilibrium, which is their first reference.
UNIQUE = [name for name in NAMES if name not in ("A.2", "A.3", "A.8", "A.18")]


def references(name):
    return torch.tensor(REFERENCES[name], dtype=torch.float64)


@pytest.fixture(scope="module")
def solved():
    """The default solver's solution of each row of the table, with its game."""
    solver = tg.AMPAL(on_failure="ignore")
    return {
        (example.name, start[0].item()): (example.game, solver(example.game, start))
        for example in map(tg.collection.load, NAMES)
        for start in example.starts
    }


@pytest.mark.parametrize("name", NAMES)
def test_the_references_are_equilibria(name):
    points = references(name)
    game = tg.collection.load(name, batch_shape=(len(points),)).game

    certificate = tg.verify(game, points, starts=1)

    assert certificate.violation.max() < 1e-8
    assert certificate.max_regret.max() < 1e-6


def test_the_default_solver_solves_all_39_rows_within_its_budget(solved):
    unsolved = [
        row
        for row, (game, solution) in solved.items()
        if not solution.converged
        or not max(tg.certificates.kkt_residuals(game, solution)) <= 1e-8
    ]
    assert len(solved) == 39 and unsolved == []
    assert sum(s.stats.inner_iterations for _, s in solved.values()) <= 18_000


@pytest.mark.parametrize("name", UNIQUE)
def test_the_default_solver_finds_the_reference(solved, name):
    for x in [solution.x for row, (_, solution) in solved.items() if row[0] == name]:
        torch.testing.assert_close(x, references(name)[0], atol=1e-6, rtol=0)


def test_the_default_solver_finds_one_of_many_equilibria(solved):
    for start in (0, 1, 10):
        x = solved["A.3", start][1].x
        assert (x - references("A.3")).abs().amax(-1).min() < 1e-6
        t, rest, third = solved["A.8", start][1].x.tolist()
        assert 1 / 2 - 1e-8 <= t <= 2 / 3 + 1e-8
        assert (rest, third) == pytest.approx((1 - t, 1.5 * t))
        sales = solved["A.18", start][1].x.reshape(2, 2, 3).sum(1).flatten().tolist()
        assert sales == pytest.approx([70.406206, 39.609484, 39.984310] * 2)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"A\.9a"):
        tg.collection.load("A.10")


def test_the_smallest_economy_reaches_its_reference():
    example = tg.collection.load("A.10a")
    for start in (None, *example.starts):
        x = tg.AMPAL()(example.game, start).x
        torch.testing.assert_close(x, references("A.10a")[0], atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("name", "firms", "consumers", "goods"),
    [("b", 4, 20, 5), ("c", 6, 30, 6), ("d", 6, 30, 10), ("e", 7, 40, 12)],
)
def test_the_economies_load_and_stay_out_of_the_table(name, firms, consumers, goods):
    example = tg.collection.load(f"A.10{name}")
    assert example.name not in NAMES
    assert example.starts[0].shape == ((firms + consumers + 1) * goods,)
    assert example.game.constraints["budget1"].binds == (str(firms + 1),)
