"""The ``anglejax`` command. See docs/cli.md."""

from anglejax.cli._command import main

__all__ = ["main"]
