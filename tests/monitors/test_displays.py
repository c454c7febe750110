import copy
import gc
import math
import multiprocessing
import pickle
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from tensorboard.backend.event_processing import plugin_event_accumulator
from torch.utils.tensorboard import SummaryWriter

import torchgnep as tg
from tests.monitors.logs import logged, steps


def game(capacity=2.0, constraint="cap"):
    """For c < 3, x = ((c - 1) / 2, (c + 1) / 2) and the multiplier is 3 - c."""
    c = torch.as_tensor(capacity, dtype=torch.float64)

    def first(x):
        return x["p"] * (x["p"] / 2 + x["q"] - 3)

    return tg.Game(
        {
            "p": tg.Player((), first, tg.Box(0)),
            "q": tg.Player((), lambda x: x["q"] * (x["q"] - 4), tg.Box(0)),
        },
        {constraint: tg.Inequality(lambda x: x["p"] + x["q"] - c)},
        batch_shape=c.shape,
    )


def curves(folder):
    return sorted(path.name for path in folder.iterdir() if path.is_dir())


def progress(iterations, residual):
    return tg.Progress(iterations, 100, 4, 3, residual, residual, 0.0, 10.0, 0.1)


def test_summaries_describe_each_solve(tmp_path):
    solver = tg.AMPAL(monitor=tg.TensorBoardMonitor(tmp_path))
    solutions = [solver(game([c, 4.0])) for c in (2.0, 1.5)]

    log = logged(tmp_path)
    assert log["solver/share_solved"] == [(0, 1), (1, 1)]
    assert dict(log["solver_multipliers/cap"]) == pytest.approx({0: 1, 1: 1.5})
    assert log["solver/inner_iterations"] == [
        (step, solution.stats.inner_iterations.max())
        for step, solution in enumerate(solutions)
    ]
    assert all(value > 0 for _, value in log["solver/time_seconds"])
    kinds = ("feasibility", "optimality", "complementarity")
    largest = max(log[f"solver_residuals/log10_{kind}"][1][1] for kind in kinds)
    assert log["solver/log10_residual"][1][1] == largest <= -8


def test_monitors_change_no_result(tmp_path):
    monitors = [tg.TensorBoardMonitor(tmp_path), tg.ProgressBar()]
    assert torch.equal(tg.AMPAL(monitor=monitors)(game()).x, tg.AMPAL()(game()).x)


def test_every_kth_solve_has_a_curve_that_ends_converged(tmp_path):
    monitor = tg.TensorBoardMonitor(tmp_path, curve_every=2)
    for _ in range(3):
        tg.AMPAL(monitor=monitor, polish=False, tol=1e-4)(game())

    assert curves(tmp_path) == ["solver_curve_000000", "solver_curve_000002"]
    log = logged(tmp_path / "solver_curve_000002")
    optimality = log["solver_curves/log10_optimality"]
    assert optimality[0][1] > -4 >= optimality[-1][1]
    assert {"solver_curves/log10_penalty", "solver_curves/log10_step_size"} <= set(log)


def test_newton_steps_get_places_of_their_own_on_the_curve(tmp_path):
    monitor = tg.TensorBoardMonitor(tmp_path)
    monitor.on_start()
    for iterations, residual in [
        (0, 1),
        (10, 0.1),
        (10, 0.01),
        (10, 0),
        (20, math.nan),
    ]:
        monitor.on_progress(progress(iterations, residual))
    monitor.on_end(None, 0.0)

    log = logged(tmp_path / "solver_curve_000000")
    assert log["solver_curves/log10_optimality"] == [
        (0, 0),
        (10, -1),
        (11, -2),
        (12, -16),
    ]
    assert log["solver_curves/log10_residual"] == log["solver_curves/log10_optimality"]
    assert log["solver_curves/share_running"][-1] == (22, 0.75)


def test_backward_solves_are_logged_and_a_good_one_hides_no_bad_one(tmp_path):
    monitor = tg.TensorBoardMonitor(tmp_path)
    capacity = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    tg.AMPAL(monitor=monitor)(game(capacity))["p"].backward()
    tg.AMPAL(monitor=monitor)(game())
    for report in [(0.01, 2), (math.nan, 1), (1e-12, 0)]:
        monitor.on_backward(*report)

    log = logged(tmp_path)
    residuals = dict(log["solver_residuals/log10_backward"])
    assert residuals[0] < -8
    assert residuals[1] == -2
    assert dict(log["solver/backward_inexact"]) == {0: 0, 1: 3}


def test_failed_samples_and_empty_batches_leave_finite_charts(tmp_path):
    solver = tg.AMPAL(monitor=tg.TensorBoardMonitor(tmp_path), on_failure="ignore")
    for capacities in ([2.0, math.nan, -1.0, 4.0], [], [math.nan], [2.0]):
        solver(game(capacities))

    log = logged(tmp_path)
    assert log["solver/share_solved"] == [(0, 0.5), (2, 0), (3, 1)]
    assert log["solver/share_non_finite"] == [(0, 0.25), (2, 1), (3, 0)]
    assert log["solver/share_infeasible"] == [(0, 0.25), (2, 0), (3, 0)]
    assert dict(log["solver_multipliers/cap"]) == pytest.approx({0: 1, 3: 1})
    log |= logged(tmp_path / "solver_curve_000000")
    assert all(math.isfinite(value) for points in log.values() for _, value in points)


def test_names_stay_text(tmp_path):
    name, constraint = "../a:b", "<b>CO₂</b> {0} %s \udcff"
    monitor = tg.TensorBoardMonitor(tmp_path / "log", name=name)
    tg.AMPAL(monitor=monitor)(game(constraint=constraint))

    assert "../a:b_multipliers/<b>CO₂</b> {0} %s \\udcff" in logged(tmp_path / "log")
    assert curves(tmp_path) == ["log"]
    assert curves(tmp_path / "log") == ["..%2Fa%3Ab_curve_000000"]


def test_a_given_writer_is_shared_and_left_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        for name in ("first", "second"):
            monitor = tg.TensorBoardMonitor(writer, name=name, curve_every=None)
            tg.AMPAL(monitor=monitor)(game())
        gc.collect()
        writer.add_scalar("loss", 1.0, 0)

    assert {"first/share_solved", "second/share_solved", "loss"} <= set(
        logged(tmp_path)
    )
    assert len(list(tmp_path.iterdir())) == 1


def test_copies_and_resumed_runs_go_on_counting(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        solver = tg.AMPAL(monitor=[tg.TensorBoardMonitor(writer), tg.ProgressBar()])
        solver(game())
        copy.deepcopy(solver)(game())
        solver(game())
        restored = pickle.loads(pickle.dumps(solver))
    restored(game())
    resumed = tg.TensorBoardMonitor(tmp_path, step=restored.monitor[0].step)
    tg.AMPAL(monitor=resumed)(game())

    assert sorted(steps(tmp_path)) == [0, 1, 2, 3, 4]


def test_two_threads_log_every_step_once_and_in_order(tmp_path):
    monitors = [tg.TensorBoardMonitor(tmp_path, curve_every=2), tg.ProgressBar()]
    solver = tg.AMPAL(monitor=monitors)
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda c: float(solver(game(c))["p"]), [2.0, 4.0] * 4))

    assert found == pytest.approx([0.5, 1.0] * 4)
    assert steps(tmp_path) == list(range(8))
    for curve in curves(tmp_path):
        places = steps(tmp_path / curve, "solver_curves/share_running")
        assert places == sorted(set(places))


@pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_gets_a_writer_of_its_own(tmp_path):
    monitor = tg.TensorBoardMonitor(tmp_path)
    monitor.on_backward(1e-9, 0)
    fork = multiprocessing.get_context("fork")
    child = fork.Process(target=monitor.on_backward, args=(1e-9, 1), daemon=True)
    child.start()
    child.join(60)

    assert child.exitcode == 0
    assert len(logged(tmp_path)["solver/backward_inexact"]) == 2


def test_ctrl_c_leaves_the_log_on_disk_and_the_solver_usable(tmp_path):
    class Interrupter(tg.Monitor):
        armed = True

        def on_progress(self, progress):
            if self.armed and progress.iterations:
                self.armed = False
                raise KeyboardInterrupt

    monitors = [tg.TensorBoardMonitor(tmp_path), tg.ProgressBar(), Interrupter()]
    solver = tg.AMPAL(monitor=monitors, polish=False, tol=1e-4)
    with pytest.raises(KeyboardInterrupt):
        solver(game())

    curve = tmp_path / "solver_curve_000000"
    assert len(steps(curve, "solver_curves/share_running")) == 2
    assert solver(game()).converged
    assert steps(tmp_path) == [1]


def test_nothing_piles_up(tmp_path):
    def live_objects():
        gc.collect()
        return len(gc.get_objects())

    def observe(solution, count):
        for _ in range(count):
            monitor.on_start()
            monitor.on_progress(progress(0, 1.0))
            monitor.on_end(solution, 0.1)
            monitor.on_backward(1e-9, 0)

    threads = set(threading.enumerate())
    monitor = tg.TensorBoardMonitor(tmp_path, curve_every=1)
    solution = tg.AMPAL()(game())
    observe(solution, 2)
    before = live_objects()
    observe(solution, 100)
    assert live_objects() < before + 50

    held = weakref.ref(solution.x)
    solution = None
    gc.collect()
    assert held() is None
    monitor = None
    gc.collect()
    assert set(threading.enumerate()) <= threads


def test_the_bar_shows_the_state_of_a_solve_unless_delayed(capsys, monkeypatch):
    clock = iter(range(10**6))
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))

    def shown(bar):
        bar.on_start()
        bar.on_progress(progress(10, 0.25))
        bar.on_progress(progress(20, 0.125))
        bar.on_end(None, 0.0)
        return capsys.readouterr().err

    assert "1/4 ended, iteration 20, residual 1.2e-01" in shown(tg.ProgressBar())
    assert not shown(tg.ProgressBar(delay=1000)).strip()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: tg.TensorBoardMonitor(None), TypeError, "folder or a SummaryWriter"),
        (lambda: tg.TensorBoardMonitor("a", curve_every=0), ValueError, "curve_every"),
        (lambda: tg.TensorBoardMonitor("a", step=-1), ValueError, "step is -1"),
        (lambda: tg.TensorBoardMonitor("a", name=""), ValueError, "name is"),
        (lambda: tg.ProgressBar(delay=-1), ValueError, "delay is -1"),
    ],
)
def test_bad_options_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_every_status_has_a_chart(tmp_path):
    solution = tg.AMPAL()(game([2.0] * len(tg.Status)))
    solution.status.copy_(torch.tensor(list(tg.Status)))
    monitor = tg.TensorBoardMonitor(tmp_path)
    monitor.on_start()
    monitor.on_end(solution, 0.1)

    log = logged(tmp_path)
    for status in tg.Status:
        share = log[f"solver/share_{status.name.lower()}"]
        assert share == [(0, pytest.approx(1 / len(tg.Status)))]


@pytest.mark.parametrize("by_pickle", [False, True])
def test_resuming_hides_the_later_points_of_the_dead_run(tmp_path, by_pickle):
    def run(monitor, solves):
        for _ in range(solves):
            monitor.on_start()
            monitor.on_progress(progress(0, 1.0))
            monitor.on_end(solution, 0.1)

    solution, tag = tg.AMPAL()(game()), "solver_curves/share_running"
    dead = tg.TensorBoardMonitor(tmp_path, curve_every=2)
    run(dead, 2)
    saved = pickle.dumps(dead)
    run(dead, 3)
    for file in list(tmp_path.rglob("events.*")):  # They are read in order of name.
        file.rename(file.with_name("events.out.tfevents.0"))
    fresh = tg.TensorBoardMonitor(tmp_path, curve_every=2, step=2)
    run(pickle.loads(saved) if by_pickle else fresh, 1)

    assert steps(tmp_path) == [0, 1, 2]
    viewer = plugin_event_accumulator.EventAccumulator(str(tmp_path))
    viewer.Reload()
    assert [point.step for point in viewer.Tensors("solver/share_solved")] == [0, 1, 2]
    assert [steps(tmp_path / c, tag) for c in curves(tmp_path)] == [[0], [0], []]


def test_resuming_hides_nothing_that_a_given_writer_logged(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_scalar("loss", 1.0, 500)
        monitor = tg.TensorBoardMonitor(writer, step=3)
        tg.AMPAL(monitor=monitor)(game())
    tg.AMPAL(monitor=pickle.loads(pickle.dumps(monitor)))(game())

    assert steps(tmp_path, "loss") == [500]
