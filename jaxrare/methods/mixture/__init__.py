"""The big-jump mixture with many components, as the pilot fits it."""
