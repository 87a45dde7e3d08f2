"""Warn of a call that is legal but probably a mistake."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1] / "_")


def warn(message: str) -> None:
    """A `UserWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
