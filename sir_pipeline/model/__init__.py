"""Compartment models as data: expressions, flows, and the equations that follow from them."""
