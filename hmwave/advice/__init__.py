"""What hmwave says about a study, and advises, in plain words."""
