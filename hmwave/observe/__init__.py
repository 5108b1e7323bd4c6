"""The errors of array targets: their covariance, what is learned of it, and tests of it."""
