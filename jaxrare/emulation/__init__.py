"""Estimates for models so dear that every call counts."""
