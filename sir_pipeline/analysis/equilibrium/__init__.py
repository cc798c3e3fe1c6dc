"""Steady states, derived from the flows of any model."""

INITIAL_NUMBER = "initial_reproduction_number"
