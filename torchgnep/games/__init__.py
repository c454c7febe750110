"""Ready-made games. Each takes tensors, and is differentiable in them.

Lists, NumPy arrays and numbers serve as well. All arguments broadcast, in their batch
dimensions and in their named axes, so a number stands for equal entries.
"""

from torchgnep.games.adversarial import adversarial_classification
from torchgnep.games.markets import auction, cournot, market, transport
from torchgnep.games.matrices import (
    matrix_game,
    normal_form,
    polymatrix_game,
    team_game,
)
from torchgnep.games.planning import vehicle_motion, vehicles
from torchgnep.games.poker import kuhn_poker
from torchgnep.games.roads import traffic
from torchgnep.games.trees import sequence_form

__all__ = [
    "adversarial_classification",
    "auction",
    "cournot",
    "kuhn_poker",
    "market",
    "matrix_game",
    "normal_form",
    "polymatrix_game",
    "sequence_form",
    "team_game",
    "traffic",
    "transport",
    "vehicle_motion",
    "vehicles",
]
