"""Phrases that messages for people share."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 8) -> str:
    """
    >>> listed(["1", "2", "3"]), listed("abcd", most=2)
    ('1, 2 and 3', 'a, b and 2 more')
    """
    words = list(dict.fromkeys(names))
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
