"""Writing to the terminal. Names come from users' files, so nothing in a text is ever a command."""

import re
import sys

# Control characters, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    r"""
    >>> print(printable("bus \x1b[2J"))
    bus \x1b[2J
    """
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def show(*lines: str) -> None:
    """Lines of the result, on standard output."""
    sys.stdout.write("".join(f"{printable(line)}\n" for line in lines))
    sys.stdout.flush()


def show_json(document: str) -> None:
    """One line of JSON, in UTF-8 whatever the locale."""
    sys.stdout.buffer.write(document.encode() + b"\n")
    sys.stdout.buffer.flush()


def tell(text: str) -> None:
    """A warning or an error, on standard error."""
    sys.stderr.write("".join(f"{printable(line)}\n" for line in text.split("\n")))
