"""Running a process through its statistics, for a whole batch of paths."""
