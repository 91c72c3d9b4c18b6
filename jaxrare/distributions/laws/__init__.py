"""The built-in laws of one number."""
