"""What counts as a missing label, and what a misspelt one may have meant."""

import difflib
from collections.abc import Iterable
from itertools import islice
from typing import Any

# Fuzzy matching is slow. Letter case and underscores are still tried on every name.
_MAX_FUZZY_CANDIDATES = 50_000


def is_missing(label: Any) -> bool:
    if isinstance(label, str | bytes):
        return not label.strip()
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True


def suggestion(unknown: Any, names: Iterable[Any]) -> str:
    """The end of an error message, with the nearest of `names`, if any is near."""
    spelled = {plain(name): name for name in names if name is not None}
    if (wanted := plain(unknown)) in spelled:
        close = [wanted]
    else:
        close = difflib.get_close_matches(wanted, islice(spelled, _MAX_FUZZY_CANDIDATES))
    near = " or ".join(repr(spelled[key]) for key in close)
    return f"; did you mean {near}?" if near else ""


def plain(label: Any) -> str:
    text = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return " ".join(text.replace("_", " ").casefold().split())
