"""The command line: parse, call, print."""

from hmwave.cli.group import main

__all__ = ["main"]
