"""Generalized Nash equilibria as differentiable PyTorch layers."""

from torchgnep import certificates, collection, games, optim
from torchgnep.differentiation.implicit import Implicit
from torchgnep.differentiation.unrolled import Unrolled
from torchgnep.equilibria import equilibria
from torchgnep.layer import EquilibriumLayer
from torchgnep.model.cones import SecondOrderCone, SemidefiniteCone
from torchgnep.model.constraints import (
    Equality,
    Inequality,
    LinearEquality,
    LinearInequality,
)
from torchgnep.model.domains import Ball, Box, Budget, Domain, LogitSimplex, Simplex
from torchgnep.model.game import Game, QuadraticGame
from torchgnep.model.network import Network
from torchgnep.model.players import Player, Population
from torchgnep.model.polytopes import CappedSimplex, L1Ball
from torchgnep.model.profile import Profile
from torchgnep.model.solution import Solution
from torchgnep.model.status import SolveError, SolveWarning, Status
from torchgnep.monitors.base import Monitor, Progress
from torchgnep.monitors.progress_bar import ProgressBar
from torchgnep.monitors.tensorboard import TensorBoardMonitor
from torchgnep.solvers.modules import AMPAL, AMPQP
from torchgnep.solvers.textbook.amp import amp
from torchgnep.verify import Certificate, verify

__version__ = "0.2.0"

__all__ = [
    "AMPAL",
    "AMPQP",
    "Ball",
    "Box",
    "Budget",
    "CappedSimplex",
    "Certificate",
    "Domain",
    "Equality",
    "EquilibriumLayer",
    "Game",
    "Implicit",
    "Inequality",
    "L1Ball",
    "LinearEquality",
    "LinearInequality",
    "LogitSimplex",
    "Monitor",
    "Network",
    "Player",
    "Population",
    "Profile",
    "Progress",
    "ProgressBar",
    "QuadraticGame",
    "SecondOrderCone",
    "SemidefiniteCone",
    "Simplex",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Status",
    "TensorBoardMonitor",
    "Unrolled",
    "amp",
    "certificates",
    "collection",
    "equilibria",
    "games",
    "optim",
    "verify",
]
