"""An OpenDSS master file, run in a process of its own because a script is a program."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from streamid._core.errors import InputError
from streamid._io.importers.opendss.dss_elements import network_of
from streamid._io.importers.opendss.script_runner import PLACE_FILE
from streamid._network.network import Network

# 12,500 buses take 5 s and 300 MB, so both leave room for the largest model that is accepted.
MAX_CPU_S = 120
MAX_MEMORY_BYTES = 4 << 30
_SHARED_MEMORY = "/dev/shm"
_WAIT_PER_CPU_S = 5  # on a busy machine, or a slow share

# The package's __init__ is passed over, since importing the public API takes longer than a small circuit.
_START = """
import importlib.util, sys
sys.path[:] = sys.argv[1:]
sys.modules["streamid"] = importlib.util.module_from_spec(importlib.util.find_spec("streamid"))
from streamid._io.importers.opendss.child_process import main
main()
"""
# Nothing of this process's environment is passed on, since it may hold passwords.
_ENVIRONMENT = {"LC_ALL": "C.UTF-8", "OPENBLAS_NUM_THREADS": "1"}


def read_opendss(path: Path, encoding: str | None = None) -> Network:
    return network_of(run_script(path, encoding))


def run_script(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """What `dump_circuit` makes of the circuit."""
    request = {
        "script": str(path.absolute()),
        "encoding": encoding,
        "cpu_s": MAX_CPU_S,
        "memory_bytes": MAX_MEMORY_BYTES,
    }
    search_path = [
        str(Path(__file__).parents[4]),
        *(entry for entry in sys.path if Path(entry).is_absolute()),
    ]
    with tempfile.TemporaryDirectory(prefix="streamid-", dir=_temporary_folder()) as scratch:
        place = Path(scratch, PLACE_FILE)
        place.touch()
        try:
            child = subprocess.run(
                [sys.executable, "-I", "-B", "-c", _START, *search_path],
                input=json.dumps(request).encode(),
                capture_output=True,
                cwd=scratch,
                env=_ENVIRONMENT | {"HOME": scratch, "TMPDIR": scratch},
                timeout=_WAIT_PER_CPU_S * MAX_CPU_S,
            )
        except subprocess.TimeoutExpired:
            child = None
        if child is None or child.returncode or not child.stdout:
            line = place.read_text(errors="replace").partition("\n")[0]
            raise InputError(f"{line}: {_why_stopped(child)}".removeprefix(": "))
    answer: dict[str, Any] = json.loads(child.stdout)
    if "error" in answer:
        raise InputError(answer["error"])
    return answer


def _temporary_folder() -> str:
    """A container with a read-only file system still has its shared memory."""
    try:
        return tempfile.gettempdir()
    except FileNotFoundError:
        if os.access(_SHARED_MEMORY, os.W_OK):
            return _SHARED_MEMORY
        raise InputError("running a script needs a folder that can be written; name one in TMPDIR") from None


def _why_stopped(child: subprocess.CompletedProcess[bytes] | None) -> str:
    if child is None or (sys.platform != "win32" and child.returncode == -signal.SIGXCPU):
        return f"the script runs for longer than the limit of {MAX_CPU_S} s"
    last_words = child.stderr.decode(errors="replace").strip().rpartition("\n")[2][:300]
    return f"OpenDSS crashed: {last_words or f'exit status {child.returncode}'}"
