"""Explicit Runge-Kutta methods. A method is its Butcher tableau and nothing else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sir_pipeline.engine.lanes.styles import Store, Style


@dataclass(frozen=True)
class Tableau:
    title: str
    order: int
    stages: tuple[tuple[float, ...], ...]
    """The rows of the matrix A, without the zeros from the diagonal on. A stage's time is its row's sum."""
    weights: tuple[float, ...]
    first_reach: float
    """Step times fastest rate for a first attempt: long enough to be cheap, short enough for its error to mean much."""

    def step(
        self, style: "Style", derivatives: Callable[[float, "Store"], "Store"], state: "Store", size: int, h: Any
    ) -> "Store":
        """The state a step later. `derivatives` gives the derivatives at a share of the step and a state."""
        found: list[Store] = []
        # With the first weight taken out, weights of 1 cost nothing. Summing as stages come frees registers.
        scale = next(weight for weight in self.weights if weight)
        total, new = style.values(size), style.values(size)
        for row, weight in zip(self.stages, self.weights, strict=True):
            stage = style.values(size) if row else state
            for index in style.range(0, size) if row else ():
                stage[index] = sum(
                    ((a * h) * each[index] for a, each in zip(row, found, strict=True) if a), state[index]
                )
            found.append(derivatives(float(sum(row)), stage))
            for index in style.range(0, size):
                total[index] = (total[index] if row else 0.0) + weight / scale * found[-1][index]
        for index in style.range(0, size):
            new[index] = state[index] + (scale * h) * total[index]
        return new


TABLEAUX = {
    "euler": Tableau("Euler", 1, ((),), (1,), 0.02),
    "heun": Tableau("Heun", 2, ((), (1,)), (1 / 2, 1 / 2), 0.1),
    "rk4": Tableau("RK4", 4, ((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 0.7),
}
