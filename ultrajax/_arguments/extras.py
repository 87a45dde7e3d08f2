"""Import an optional dependency, or say how to install it."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, package: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {package}, from the extra ultrajax[{extra}]. Run: pip install {package} "
            f'(or, in a clone of ultrajax: pip install ".[{extra}]")',
            name=error.name,
        ) from error
