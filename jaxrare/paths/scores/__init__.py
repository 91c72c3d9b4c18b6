"""Paths as functions of standard normal scores, whatever their laws."""
