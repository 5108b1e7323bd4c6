"""History matching in waves, with full-Bayesian Gaussian-process emulators."""
