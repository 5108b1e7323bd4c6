"""The interactive page: what it holds, and the file that shows it."""
