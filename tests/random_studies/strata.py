"""The groups of one run: all combinations of the groupings' members.

A value is an array whose last axes are the groupings: none, one or more. An axis of times may come before them.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from random_studies.builtins import ends, members_at


def listed(value):
    return value if isinstance(value, list) else [] if value is None else [value]


class Grouping:
    def __init__(self, name, keys, axis):
        """`axis` counts from the end."""
        self.name, self.keys, self.axis, self.members = name, keys, axis, keys["members"]
        self.names = [each["name"] for each in self.members]

    def mask(self, names):
        return np.reshape([each in names for each in self.names], (-1,) + (1,) * (-1 - self.axis))

    def layers(self, key):
        given = self.keys.get(key, [])
        layers = given if not given or isinstance(given[0], dict) else [{"matrix": given}]
        return [(np.array(layer["matrix"], float), layer.get("weight", 1)) for layer in layers]

    @cached_property
    def contacts(self):
        layers = self.layers("contacts")
        radius = abs(np.linalg.eigvals(sum(each for each, _ in layers))).max() if self.keys.get("normalise") else 1
        return [(matrix / radius, weight) for matrix, weight in layers]

    @cached_property
    def moves(self):
        """As matrices that take a compartment to its slopes."""
        return [(matrix.T - np.diag(matrix.sum(axis=1)), weight) for matrix, weight in self.layers("moves")]

    @cached_property
    def promotion(self):
        """As a matrix that takes those who are promoted to the gain of each member."""
        matrix = np.eye(len(self.members), k=1)
        return matrix.T - np.diag(matrix.sum(axis=1))

    def product(self, matrix, values):
        return (values.swapaxes(self.axis, -1) @ matrix.T).swapaxes(self.axis, -1)


class Strata:
    def __init__(self, groups):
        self.groupings = [Grouping(name, keys, axis - len(groups)) for axis, (name, keys) in enumerate(groups.items())]
        self.named = {each.name: each for each in self.groupings}
        self.shape = tuple(len(each.members) for each in self.groupings)
        self.axes = frozenset(each.axis for each in self.groupings)
        self.zeros = np.zeros(self.shape)

    def chosen(self, selection):
        """The members of each grouping that an `in` names."""
        if isinstance(selection, dict):
            return {self.named[name]: listed(members) for name, members in selection.items()}
        found = {each: [name for name in listed(selection) if name in each.names] for each in self.groupings}
        return {grouping: names for grouping, names in found.items() if names}

    def mask(self, selection):
        """Any of the members of one grouping, and all of the groupings. It has no length along the others."""
        masks = (grouping.mask(names) for grouping, names in self.chosen(selection).items())
        return math.prod(masks, start=np.ones((1,) * len(self.shape)))

    def axes_in(self, selection):
        return {grouping.axis for grouping in self.chosen(selection)}

    def axes_of(self, names):
        return {self.named[name].axis for name in listed(names)}

    def combinations(self, names):
        """Of the members of these groupings, each as a selection."""
        rows = itertools.product(*(self.named[name].names for name in listed(names)))
        return [dict(zip(listed(names), row, strict=True)) for row in rows]

    def first(self, axes):
        return {each.name: each.names[0] for each in self.groupings if each.axis in axes}

    def total(self, values, axes=None):
        axes = tuple(self.axes if axes is None else axes)
        return (values + self.zeros).sum(axes, keepdims=True) if axes else values

    def at(self, values, selection):
        """With one member of each grouping that is named."""
        for grouping, (name,) in self.chosen(selection).items():
            if np.ndim(values) and values.shape[grouping.axis] > 1:
                values = values.take([grouping.names.index(name)], grouping.axis)
        return values

    def routed(self, arrow, amount, born_in=()):
        """What leaves each group and what enters each, for an amount that is worked out in every group."""
        if "[" not in arrow and not born_in:
            return amount, amount
        source, target = members_at(arrow)
        leaving = entering = amount * self.mask(source if ends(arrow)[0] else target) + self.zeros
        for selection in [target, *(each for each in born_in if not self.axes_in(each) & self.axes_in(target))]:
            entering = self.total(entering, self.axes_in(selection)) * self.mask(selection)
        return leaving if ends(arrow)[0] else entering, entering

    def met(self, amount, size, weight_of):
        """contacts(amount, size), or without a size contacts(amount). Weights are those of the group that meets."""
        mixing = [each for each in self.groupings if each.contacts]
        pooled = self.axes - {each.axis for each in mixing}
        amount = self.total(amount, pooled)
        if size is not None:
            size = self.total(size, pooled)
            amount = amount / np.where(size == 0, np.inf, size)
        met = 0
        for layers in itertools.product(*(each.contacts for each in mixing)):
            part = amount + self.zeros
            for grouping, (matrix, _) in zip(mixing, layers, strict=True):
                part = grouping.product(matrix, part)
            met = met + math.prod((weight_of(weight) for _, weight in layers), start=part)
        return met
