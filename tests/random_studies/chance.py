"""Seeded draws, as plain Python values."""

import numpy as np


def rounded(value):
    return float(f"{value:.4g}")


class Chance:
    def __init__(self, *seed):
        self.generator = np.random.default_rng(seed)

    def __call__(self, probability):
        return self.generator.random() < probability

    def between(self, low, high):
        return rounded(self.generator.uniform(low, high))

    def whole(self, low, high):
        return int(self.generator.integers(low, high, endpoint=True))

    def pick(self, *options):
        return options[self.generator.integers(len(options))]

    def shuffled(self, items):
        items = list(items)
        return [items[index] for index in self.generator.permutation(len(items))]

    def some(self, items, most):
        return self.shuffled(items)[: self.whole(1, most)]

    def keys(self, probability, **keys):
        """Each of these keys, or not."""
        return {key: value for key, value in keys.items() if self(probability)}
