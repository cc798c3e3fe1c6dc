"""Steady states, derived from the flows of any model."""
