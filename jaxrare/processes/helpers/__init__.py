"""The mathematics that single models need."""
