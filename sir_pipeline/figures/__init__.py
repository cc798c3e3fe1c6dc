"""Data in, pictures out, in one style."""
