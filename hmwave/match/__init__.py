"""From emulators and targets to the region that is not ruled out yet."""
