"""SciPy's laws as jaxrare's own: by family, by a list of atoms, or by a verified table."""
