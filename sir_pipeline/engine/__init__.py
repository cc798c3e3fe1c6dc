"""Arrays in, arrays out: the compiled integrators and the city."""
