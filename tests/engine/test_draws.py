"""Random streams, and the distributions that are drawn from them."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from sir_pipeline.engine.lanes.control import Variable, loop
from sir_pipeline.engine.lanes.draws import Samplers
from sir_pipeline.engine.lanes.kernel import kernel_called
from sir_pipeline.engine.lanes.memory import lane_numbers
from sir_pipeline.engine.lanes.random import Stream, first_states

from support import assert_drawn_from

COUNT = 400_000


@dataclass(frozen=True)
class Arrays:
    states: object
    arguments: object
    results: object


def write(arrays):
    state = Variable(0.0)
    stream, everyone = Stream(state), lane_numbers() >= 0.0
    draws, (n, p) = Samplers(stream), (arrays.arguments.get(index) for index in range(2))
    for first in loop(0, arrays.states.shape[0], 8):
        state.set(arrays.states.get_consecutive(first))
        found = [stream.uniform(everyone) for _ in range(3)]
        found += [draws.binomial(n, p, 1.0 - p, everyone), draws.poisson(n * p, everyone)]
        for row, values in enumerate(found):
            arrays.results.put_consecutive(values, row, first, only=everyone)


@pytest.fixture(scope="module")
def draw():
    kernel = kernel_called([inspect.getsource(write)], 8, write)

    def draw(states, n=0, p=0):
        kernel(arrays := Arrays(states, np.array([n, p], float), np.empty((5, len(states)))))
        return arrays.results

    return draw


def test_the_generator_gives_its_reference_outputs(draw):
    """Those of Vigna's splitmix64.c from the state 1234567."""
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    found = draw(np.full(8, 1234567, np.uint64).view(float))[:3, 0]
    assert found.tolist() == [((each >> 12) + 0.5) / 2**52 for each in expected]


def test_replicates_and_neighbouring_seeds_are_uncorrelated(draw):
    one, two = (draw(first_states(seed, np.arange(COUNT)))[:3] for seed in (1, 2))
    series = np.vstack([one[:, :-2], one[:, 1:-1], one[:, 2:], two[:, :-2], two[:, 1:-1]])
    assert abs(np.corrcoef(series) - np.eye(15)).max() < 4.5 / COUNT**0.5
    cells = np.histogramdd(series[[0, 3, 9]].T, 16, [(0, 1)] * 3)[0]
    assert 1e-4 < stats.chisquare(cells.ravel()).pvalue < 1 - 1e-4


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (7, 0.5), (19, 0.52), (20, 0.5), (40, 0.97), (101, 0.1), (1000, 0.7), (1e6, 2e-5), (1e6, 0.3)]
    + [(1e10, p) for p in (1e-12, 9.9e-10, 1.01e-9, 1e-4, 0.5, 1 - 3e-10)],
)
def test_draws_follow_their_distributions(draw, n, p):
    *_, binomial, poisson = draw(first_states(int(n), np.arange(COUNT)), n, p)
    assert_drawn_from(binomial, stats.binom(int(n), p).cdf)
    assert_drawn_from(poisson, stats.poisson(n * p).cdf)


@pytest.mark.parametrize(("n", "p"), [(0, 0.5), (1e10, 0), (1e10, 1)])
def test_draws_that_are_certain(draw, n, p):
    assert (draw(first_states(0, np.arange(64)), n, p)[3] == n * p).all()
