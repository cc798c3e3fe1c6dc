"""Scenarios against a baseline and a requirement, over a study's uncertain dimensions."""
