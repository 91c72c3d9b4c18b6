"""From a claims file to a capital figure."""
