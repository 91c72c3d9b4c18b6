"""The sets of big jumps that cause an event, and their large-deviations approximation."""
