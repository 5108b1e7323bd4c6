"""What a study asks: parameters, targets and settings."""
