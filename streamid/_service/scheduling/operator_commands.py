"""An operator's commands. They travel on the input topic, so each has its place among a grid's readings."""

from enum import Enum


class Command(Enum):
    """The value of a record whose key is the grid."""

    RESET = b'{"command": "reset"}'
    FORGET = b'{"command": "forget"}'


LONGEST_COMMAND_BYTES = max(len(command.value) for command in Command)


def command_in(value: bytes | None) -> Command | None:
    """
    >>> command_in(b'{"command": "reset"}').name, command_in(b"{}")
    ('RESET', None)
    """
    return next((command for command in Command if command.value == value), None)
