"""Running a sampler: the plan, its execution, moments, stopping, diagnostics and results."""
