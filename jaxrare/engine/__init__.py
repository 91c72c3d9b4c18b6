"""Running a sampler: batches, moments, stopping, diagnostics and results."""
