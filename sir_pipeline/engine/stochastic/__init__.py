"""The same flows as a Markov chain of whole people."""
