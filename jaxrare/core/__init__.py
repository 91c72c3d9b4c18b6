"""Plumbing that knows nothing of rare events: pytrees, checks, numerics, random streams."""
