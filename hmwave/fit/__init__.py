"""Fitting emulators to a wave's runs, and the predictive distribution that they make together."""
