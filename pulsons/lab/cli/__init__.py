"""The command line."""

from pulsons.lab.cli.app import main

__all__ = ["main"]
