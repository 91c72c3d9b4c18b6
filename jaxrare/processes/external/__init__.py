"""Models that are not written in JAX."""
