"""Whole studies drawn by seed, and a plain reference to hold them against.

The reference (`expressions`, `builtins`, `calendar`, `runs`, `equations`, `changes`, `solution` and `reference`) is
written from the manual, and uses nothing of the package.
"""
