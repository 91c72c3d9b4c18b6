"""Fitting a tail to data, and the laws that the data cannot tell from the fit."""
