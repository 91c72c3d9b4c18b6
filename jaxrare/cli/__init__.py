"""The commands, their examples and the benchmark."""
