"""Searches. Each takes a model of scores, and returns paths in its event."""
