"""Which method suits a problem."""
