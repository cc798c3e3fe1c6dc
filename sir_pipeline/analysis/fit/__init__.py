"""Fitting a study to data."""
