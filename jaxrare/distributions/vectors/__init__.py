"""Laws of vectors, and the copulas that join their margins."""
