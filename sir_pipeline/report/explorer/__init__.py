"""One page on which to map any result over any two axes, and to compare runs."""
