"""What users call, one a file, each a thin layer over the driver."""
