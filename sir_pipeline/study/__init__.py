"""A study: a model, the values to sweep it over, and how to integrate it."""
