"""Finding a good sampler: the search for causes, the pilot, the surrogate and the optax loop."""
