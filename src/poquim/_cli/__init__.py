"""The command line. Numerical libraries are imported inside the commands, to keep --help quick."""

from poquim._cli.run import main

__all__ = ["main"]
