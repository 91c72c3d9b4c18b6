"""Plumbing that knows nothing of rare events: pytrees, checks, random streams, devices."""
