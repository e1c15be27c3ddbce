"""What the process that runs a script gives up before it reads the first line.

Resource limits hold on every Unix. Landlock (Linux 5.13) and seccomp are used where the kernel has them.
"""

from __future__ import annotations

import ctypes
import os
import platform
import struct
import sys
from pathlib import Path
from typing import NamedTuple

MAX_FILE_BYTES = 256 << 20

# From the kernel's linux/landlock.h, linux/prctl.h, linux/seccomp.h and linux/filter.h.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_EXECUTE, _READ, _TRUNCATE = 1, 1 << 2 | 1 << 3, 1 << 14
_RIGHTS_OF_VERSION_1 = (1 << 13) - 1
_SET_SECCOMP, _SET_NO_NEW_PRIVILEGES, _FILTER_MODE = 22, 38, 2
_LOAD, _IF_EQUAL, _IF_AT_LEAST, _IF_ANY_BIT, _RETURN = 0x20, 0x15, 0x35, 0x45, 0x06
_ALLOW, _REFUSE = 0x7FFF0000, 0x00050001
_NUMBER_AT, _ARCHITECTURE_AT, _THIRD_ARGUMENT_AT = 0, 4, 32
_X32_CALLS, _PROT_EXEC = 0x40000000, 4


class _Calls(NamedTuple):
    architecture: int
    refused: tuple[int, ...]  # socket, execve and execveat
    mapping: tuple[int, int]  # mmap and mprotect, by which a library's code is loaded


_CALLS = {
    "x86_64": _Calls(0xC000003E, (41, 59, 322), (9, 10)),
    "aarch64": _Calls(0xC00000B7, (198, 221, 281), (222, 226)),
}


def confine(scratch: Path, cpu_s: int, memory_bytes: int) -> list[str]:
    """Gives the names of the kernel's guards that took effect."""
    if sys.platform == "win32":
        return []
    import resource

    limits = {resource.RLIMIT_CPU: cpu_s, resource.RLIMIT_FSIZE: MAX_FILE_BYTES, resource.RLIMIT_CORE: 0}
    if sys.platform == "linux":
        limits[resource.RLIMIT_AS] = memory_bytes
    for kind, limit in limits.items():
        hard = resource.getrlimit(kind)[1]
        resource.setrlimit(kind, (limit if hard == resource.RLIM_INFINITY else min(limit, hard), hard))
    if sys.platform != "linux":
        return []
    libc = ctypes.CDLL(None)
    libc.prctl(*_words(_SET_NO_NEW_PRIVILEGES, 1, 0, 0, 0))
    guards = {"landlock": _write_only_in(libc, scratch), "seccomp": _run_no_other_code(libc)}
    return [name for name, holds in guards.items() if holds]


def _words(*numbers: int) -> list[ctypes.c_long]:
    return [ctypes.c_long(number) for number in numbers]


def _write_only_in(libc: ctypes.CDLL, folder: Path) -> bool:
    version = libc.syscall(*_words(_CREATE_RULESET, 0, 0, 1))
    rights = _RIGHTS_OF_VERSION_1 & ~_READ | (_TRUNCATE if version >= 3 else 0)
    ruleset = libc.syscall(*_words(_CREATE_RULESET), struct.pack("Q", rights), *_words(8, 0))
    if ruleset < 0:
        return False
    rule = struct.pack("=Qi", rights & ~_EXECUTE, os.open(folder, os.O_RDONLY))
    added = libc.syscall(*_words(_ADD_RULE, ruleset, 1), rule, *_words(0)) == 0
    return bool(added and libc.syscall(*_words(_RESTRICT_SELF, ruleset, 0)) == 0)


def _run_no_other_code(libc: ctypes.CDLL) -> bool:
    """No program is started, no library loaded and no socket opened."""
    calls = _CALLS.get(platform.machine())
    if calls is None or sys.maxsize < 1 << 32:
        return False
    refuse = (_RETURN, 0, 0, _REFUSE)
    # Each is (operation, steps skipped if true, steps skipped if false, operand).
    steps = [
        (_LOAD, 0, 0, _ARCHITECTURE_AT),
        (_IF_EQUAL, 1, 0, calls.architecture),
        refuse,
        (_LOAD, 0, 0, _NUMBER_AT),
        (_IF_AT_LEAST, 0, 1, _X32_CALLS),
        refuse,
        *(step for number in calls.refused for step in ((_IF_EQUAL, 0, 1, number), refuse)),
        (_IF_EQUAL, 1, 0, calls.mapping[0]),
        (_IF_EQUAL, 0, 3, calls.mapping[1]),
        (_LOAD, 0, 0, _THIRD_ARGUMENT_AT),
        (_IF_ANY_BIT, 0, 1, _PROT_EXEC),
        refuse,
        (_RETURN, 0, 0, _ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    return bool(libc.prctl(*_words(_SET_SECCOMP, _FILTER_MODE), program, *_words(0, 0)) == 0)
