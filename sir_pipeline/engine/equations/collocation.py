"""The coefficients of a Radau IIA method, from its definition (Hairer and Wanner, Solving ODEs II, IV.5 and IV.8)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Legendre


@dataclass(frozen=True)
class Collocation:
    """Its matrices act on the stages' increments over the state at the step's start."""

    nodes: list[float]
    differentiation: list[list[float]]
    """They give the polynomial's derivatives at the nodes. It is the inverse of Butcher's matrix."""
    coefficients: list[list[float]]
    """They give the polynomial's coefficients, from the linear one up."""
    eigenvalues: list[complex]
    """Of `differentiation`: the real one, and one of each conjugate pair. They split Newton's system into as many."""
    to_eigenbasis: list[list[complex]]
    from_eigenbasis: list[list[complex]]
    """The real part of the product counts. A pair's column is doubled, for its conjugate."""


def radau(stages: int) -> Collocation:
    """For an odd number of stages."""
    nodes = (1 + np.sort((Legendre.basis(stages) - Legendre.basis(stages - 1)).roots().real)) / 2
    nodes[-1], powers = 1.0, np.arange(1, stages + 1)
    coefficients = np.linalg.inv(nodes[:, None] ** powers)
    # The barycentric form is accurate to rounding, which a product with `coefficients` is not.
    apart = np.subtract.outer(*[np.append(0, nodes)] * 2) + np.eye(stages + 1)
    differentiation = np.divide.outer(*[apart.prod(axis=1)] * 2) / apart
    np.fill_diagonal(differentiation, (1 / apart).sum(axis=1) - 1)
    eigenvalues, vectors = np.linalg.eig(differentiation := differentiation[1:, 1:])
    kept = np.argsort(eigenvalues.imag)[stages // 2 :]
    to_eigenbasis = np.linalg.inv(vectors)[kept]
    to_eigenbasis[0] = to_eigenbasis[0].real
    from_eigenbasis = vectors[:, kept] * np.where(eigenvalues[kept].imag, 2, 1)
    parts = nodes, differentiation, coefficients, eigenvalues[kept], to_eigenbasis, from_eigenbasis
    return Collocation(*(part.tolist() for part in parts))
