"""The error and the warning that the package raises."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent.parent)


class InputError(ValueError):
    """Input that cannot be used. The message names the place and the mend."""


class AngleWarning(UserWarning):
    """A result that needs care, or input that was not used as given."""


def warn(message: str) -> None:
    """Raise an `AngleWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AngleWarning, stacklevel=level)
