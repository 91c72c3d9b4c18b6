"""Paths that run until an event is decided, by choosing at each tick among a few options."""
