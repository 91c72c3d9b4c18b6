"""What users decide with: risk measures, tail curves, expectations, sensitivities and paths."""
