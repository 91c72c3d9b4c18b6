"""Populations of paths, moved by Markov chain Monte Carlo towards an event."""
