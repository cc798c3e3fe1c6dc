"""Random streams across lanes, from the SplitMix64 of Steele, Lea and Flood (2014).

Its n-th output is a hash of n, so any stretch of its sequence can be reached at once. A seed chooses the sequence, and
each replicate has a stretch of its own, which no other reaches.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sir_pipeline.engine.lanes.control import Variable
from sir_pipeline.engine.lanes.values import Lanes, Mask

_GAMMA = 0x9E3779B97F4A7C15
"""SplitMix64's increment: 2^64 over the golden ratio."""
_STRETCH = 2**40 - 87
"""Draws, for each of up to 2^24 replicates. It is prime: the states of streams 2^40 apart would differ in few bits."""
_ONE = 0x3FF0000000000000
"""The bits of 1.0. With a random mantissa they give a number from 1 to 2."""


def mixed(state: Any) -> Any:
    """SplitMix64's output function, for the bits of lanes or an array of uint64."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return state ^ (state >> 31)


def first_states(seed: int, replicates: NDArray[Any]) -> NDArray[np.float64]:
    """Each replicate's first state, as the bits of a float, since kernels take only floats."""
    return (mixed(np.array([seed], np.uint64) + _GAMMA) + replicates.astype(np.uint64) * _STRETCH * _GAMMA).view(float)


class Stream:
    def __init__(self, state: Variable) -> None:
        self._state = state

    def uniforms(self, count: int, only: Mask) -> list[Lanes]:
        """Uniform numbers strictly between 0 and 1. The streams of lanes outside `only` do not advance."""
        states = [self._state.value.bits() + index * _GAMMA % 2**64 for index in range(1, count + 1)]
        self._state.set(states[-1].as_float(), only)
        return [((mixed(state) >> 12) + _ONE).as_float() - (1 - 2.0**-53) for state in states]

    def uniform(self, only: Mask) -> Lanes:
        return self.uniforms(1, only)[0]
