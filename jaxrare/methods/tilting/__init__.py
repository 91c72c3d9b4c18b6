"""Exponential tilts, for light tails."""
