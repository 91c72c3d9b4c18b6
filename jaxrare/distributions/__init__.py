"""Laws of a single jump, and fitting one to data."""
