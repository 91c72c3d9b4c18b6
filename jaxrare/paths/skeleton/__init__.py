"""Paths drawn largest jumps first: what the big-jump methods share."""
