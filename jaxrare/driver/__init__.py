"""Choose, check, run and warn: once, for every call."""
