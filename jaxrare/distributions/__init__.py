"""What a law is, the built-in laws, SciPy's, laws of vectors, and fitting."""
