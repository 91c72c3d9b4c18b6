"""Gathering paths in an event, and learning a guide from them."""
