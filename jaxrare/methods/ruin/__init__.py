"""Estimators for ruin on an infinite horizon, for laws that cannot be tilted."""
