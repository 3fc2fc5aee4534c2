"""The ``tubal`` command."""

from tubal._cli.program import main

__all__ = ["main"]
