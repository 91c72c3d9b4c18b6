"""Estimators for the tail of a sum of subexponential terms."""
