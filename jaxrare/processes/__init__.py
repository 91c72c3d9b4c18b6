"""Models, one a file: how jumps become a path."""
