"""Samplers that know nothing of Gaussian processes."""
