"""Statistics of a path, and the events made from them."""
