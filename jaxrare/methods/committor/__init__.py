"""Sampling in proportion to the committor: the chance of the event from each state."""
