"""The big-jump mixture's tuner: a pilot, its fits, and the surrogate for γ and w."""
