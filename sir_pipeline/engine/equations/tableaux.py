"""Explicit Runge-Kutta methods. A method is its Butcher tableau and nothing else."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tableau:
    title: str
    order: int
    stages: tuple[tuple[float, ...], ...]
    """The rows of the matrix A, without the zeros from the diagonal on. A stage's time is its row's sum."""
    weights: tuple[float, ...]
    first_reach: float
    """Step times fastest rate for a first attempt: long enough to be cheap, short enough for a sound estimate."""


TABLEAUX = {
    "euler": Tableau("Euler", 1, ((),), (1,), 0.02),
    "heun": Tableau("Heun", 2, ((), (1,)), (1 / 2, 1 / 2), 0.1),
    "rk4": Tableau("RK4", 4, ((), (1 / 2,), (0, 1 / 2), (0, 0, 1)), (1 / 6, 1 / 3, 1 / 3, 1 / 6), 0.7),
}
