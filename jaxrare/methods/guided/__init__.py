"""A small network that steers each normal score from the state."""
