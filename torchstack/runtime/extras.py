"""Optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, package: str, feature: str | None = None) -> Iterator[None]:
    """Turn a failed import into a message that names the extra."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ImportError(
            f"{feature or f'torchstack.{extra}'} needs {package}, from the '{extra}' extra; "
            f"run `pip install {package}`, or `pip install '.[{extra}]'` in a clone"
        ) from error
