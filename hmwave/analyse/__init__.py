"""What a wave's fit says, as scores and tables in the user's names and units."""
