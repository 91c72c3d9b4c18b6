"""Finding a good sampler: the searches, the two tuners, and the optax loop that they share."""
