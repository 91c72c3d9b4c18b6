"""A user's function of a PRNG key, restated as a function of normal scores."""
