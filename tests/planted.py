"""The stress test's games with known answers, in forms that suit one solver."""

import dataclasses

from experiments.stress.planted.games import PlantedGames
from experiments.stress.planted.recipes import Recipe


def dense_recipe(seed):
    recipe, kinds = Recipe.from_seed(seed), ("free", "box", "simplex", "budget")
    names = (recipe.domains * len(recipe.sizes))[: len(recipe.sizes)]
    return dataclasses.replace(
        recipe,
        form="matrix",
        curve="none",
        domains=tuple(name if name in kinds else "box" for name in names),
        inequalities="none" if recipe.inequalities == "none" else "linear",
        equalities="none" if recipe.equalities == "none" else "matrix",
        scaling="all" if recipe.scaling == "players" else recipe.scaling,
        infeasible=False,
    )


def dense_game(seed, batch):
    return PlantedGames(dense_recipe(seed), batch=batch).game()
