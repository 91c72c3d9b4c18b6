"""Exact answers for a Markov chain whose states can be listed."""
