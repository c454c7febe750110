"""Devices without float64, sharded modules, and factors that change threads."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist
from torch import nn

import torchgnep as tg
from tests.small_games import close, game_g, leaf
from torchgnep.linalg import sparse
from torchgnep.solvers import solver


def test_a_device_without_float64_hands_its_game_to_the_cpu(monkeypatch):
    # There is no such device here, so the CPU plays both parts.
    monkeypatch.setattr(solver, "_MAY_BE_NARROW", True)
    monkeypatch.setattr(solver, "NARROW_DEVICE", "cpu")
    devices, pose = [], solver.pose
    monkeypatch.setattr(
        solver, "pose", lambda game, *a: devices.append(game.device) or pose(game, *a)
    )
    game = game_g(a := leaf([3, 4]))
    solution = tg.AMPAL()(game)
    solution["p"].backward()

    assert devices == [None, torch.device("cpu")] and game.device is None
    close(solution.x, [0.5, 1.5])
    close(a.grad, [0.5, -0.5])


class Attacked(nn.Module):
    def __init__(self, solver):
        super().__init__()
        self.net, self.solver = nn.Linear(3, 1), solver

    def forward(self):
        player = tg.Player(3, lambda x: self.net(x["u"])[0] + x["u"] @ x["u"] / 2)
        return self.solver(tg.Game({"u": player})).x.clone()


@pytest.mark.skipif(not dist.is_available(), reason="needs gloo")
@pytest.mark.parametrize("method", [tg.AMPAL(), tg.AMPAL.fixed(30)])
def test_only_the_module_that_holds_the_solve_may_be_sharded(method):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        mesh, whole, part = init_device_mesh("cpu", (1,)), *map(Attacked, [method] * 2)
        answer = -whole.net.weight[0].detach().clone()
        close(fully_shard(whole, mesh=mesh)(), answer, 1e-4)
        fully_shard(part.net, mesh=mesh)
        with pytest.raises(ValueError, match="Shard the module that holds the whole"):
            part()
    finally:
        dist.destroy_process_group()


def test_sparse_factors_are_freed_on_the_thread_that_made_them():
    def factor():
        return sparse._superlu(sp.eye_array(3, format="csc"), 0)

    with ThreadPoolExecutor(1) as worker:
        factors = worker.submit(factor).result()
        waiting = factors._home
        del factors
        assert len(waiting) == 1
        worker.submit(lambda: bool(factor())).result()
        assert not waiting
