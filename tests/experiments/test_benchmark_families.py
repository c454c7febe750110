"""Tiny games of the structured families. SciPy stands in for the optional peers."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.io import savemat
from scipy.optimize import Bounds, LinearConstraint, minimize

import torchgnep as tg
from experiments.benchmark import structured
from experiments.benchmark.__main__ import main
from experiments.benchmark.families.bimatrix import Bimatrix, LogitBimatrix
from experiments.benchmark.families.convex import Charging, MeanField, Safety, Transport
from experiments.benchmark.families.crossing import Crossing
from experiments.benchmark.families.programs import Program
from experiments.benchmark.workloads import Draw

TINY = {
    "transport": partial(Transport.draw, batch=2, places=3),
    "safety-matrices": partial(Safety.draw, as_callbacks=False, batch=2, agents=4),
    "safety-callbacks": partial(Safety.draw, as_callbacks=True, batch=2, agents=4),
    "charging": partial(Charging.draw, batch=1, cars=2),
    "mean-field": partial(MeanField.draw, batch=2, steps=2, places=3),
    "bimatrix": partial(Bimatrix.draw, batch=2, actions=3),
    "bimatrix-logit": partial(LogitBimatrix.draw, batch=2, actions=3),
}


def slsqp(programs):
    def solve(p):
        # SLSQP needs independent equalities, and a transport's last one is not.
        rank = np.linalg.matrix_rank(p.E.toarray()) if len(p.e) else 0
        rows = [
            (p.E.toarray()[:rank], p.e[:rank], p.e[:rank]),
            (p.G.toarray(), -np.inf, p.g),
        ]
        return minimize(
            p.value,
            np.zeros(len(p.q)),
            jac=lambda x: p.P @ x + p.q,
            method="SLSQP",
            bounds=Bounds(p.lower, p.upper),
            constraints=[LinearConstraint(*row) for row in rows if len(row[0])],
            options={"ftol": 1e-14, "maxiter": 500},
        ).x

    return torch.tensor(np.array([solve(p) for p in programs]))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", TINY)
def test_the_judge_accepts_the_answer_and_refuses_a_moved_one(name, dtype):
    games = TINY[name](Draw(1))
    theirs = slsqp(games.programs()) if hasattr(games, "programs") else None
    solution = games.to(dtype).step(tg.AMPAL())

    assert solution.x.dtype == dtype
    assert games.right(solution, theirs).all()
    assert games.errors(solution.x.double().roll(1, 1), theirs).min() > 1e-2


def test_unicycles_follow_their_dynamics_and_gain_on_driving_straight():
    games = Crossing.draw(Draw(0), horizon=3, batch=2, cars=2)
    straight = games.start().view(2, 2, 3, 6)
    radii = games.initial[..., :2].norm(dim=-1)
    torch.testing.assert_close(straight[:, :, -1, :2].norm(dim=-1), radii - 0.3)

    potential, violation = games.measures(games.step(tg.AMPAL()).x)
    assert violation.max() < 1e-7
    assert (potential < games.measures(games.start())[0]).all()


def test_driving_straight_on_for_long_breaks_the_clearance():
    games = Crossing.draw(Draw(0), horizon=12, batch=2)
    assert games.measures(games.start())[1].min() > 0.01


@pytest.fixture
def program_file(tmp_path):
    """Minimise |x|**2 / 2 - 2.5 x1 with x0 + x1 + x2 = 3, |x1 - x0| <= 1, x2 <= 0."""
    data = {
        "P": sp.eye(3, format="csc"),
        "q": [0, -2.5, 0],
        "A": sp.csc_matrix(np.vstack([[1, 1, 1], [1, -1, 0], np.eye(3)])),
        "l": [3, -1, -1e20, -1e20, -1e20],
        "u": [3, 1, 1e20, 1e20, 0],
    }
    savemat(tmp_path / "TINY.mat", data)
    return tmp_path / "TINY.mat"


def test_a_program_is_read_solved_and_judged(program_file):
    program, best = Program.read(program_file), np.array([1.0, 2, 0])
    x = tg.AMPAL()(program.game(torch.eye(3, dtype=torch.float64))).x.numpy()
    np.testing.assert_allclose(x, best, atol=1e-7)
    assert program.error(x, best) < 1e-7
    # This point has the same objective, but breaks the equality.
    assert program.error(np.array([-1.0, 2, 0]), best) > 0.1


def test_the_table_has_peers_growth_and_programs(program_file, monkeypatch, capsys):
    larger = partial(Transport.draw, batch=2, places=4)
    families = {"small": (TINY["transport"], "HiGHS"), "large": (larger, "small")}
    monkeypatch.setattr(structured, "FAMILIES", families)
    monkeypatch.setattr(structured, "clarabel", lambda p: partial(slsqp, p))
    monkeypatch.setattr("experiments.benchmark.timing._TURN_SECONDS", 0.02)
    monkeypatch.setattr("gc.collect", lambda: 0)  # It takes long in a large process.
    options = ["--turns=1", "--float32", f"--programs={program_file.parent}"]

    rows = main([*options, "--only", "small", "large", "programs"])

    assert [(row.name, row.rival, int(row.right.sum())) for row in rows] == [
        ("small", "HiGHS", 2),
        ("large", "small", 2),
        ("TINY", "Clarabel", 1),
        ("programs", "Clarabel", 1),
    ]
    assert "| 2 of 2 | 2 of 2 |" in capsys.readouterr().out
    monkeypatch.setattr(structured, "clarabel", lambda p: lambda: torch.zeros(1, 3))
    with pytest.raises(SystemExit, match="TINY"):
        main([*options, "--only", "programs"])


def test_programs_need_a_path_with_programs(tmp_path, capsys):
    assert main(["--only", "programs"]) == []
    assert "pass --programs PATH" in capsys.readouterr().err
    for message in ("holds no .mat file", "is no MATLAB file"):
        with pytest.raises(SystemExit):
            main(["--programs", str(tmp_path)])
        assert message in capsys.readouterr().err
        (tmp_path / "empty.mat").touch()
