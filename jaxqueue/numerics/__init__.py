"""Arithmetic on small matrices, Markov chains and their exponentials."""
