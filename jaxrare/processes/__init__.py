"""What a process is, the built-in models, and their helpers."""
