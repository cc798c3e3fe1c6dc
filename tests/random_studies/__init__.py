"""Whole studies drawn by seed, and a plain reference to hold them against.

The reference (`expressions`, `builtins`, `calendar`, `runs`, `strata`, `equations`, `changes`, `solution`,
`reproduction` and `reference`) is written from the manual, and uses nothing of the package. It reads only models that
say who meets whom with contacts( ). The package is also given them without, by `implicit`.
"""
