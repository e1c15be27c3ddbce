"""The process that runs a script: a request as JSON on its input, and the answer as JSON on its output."""

from __future__ import annotations

import json
import os
import sys
from pathlib import Path
from typing import Any

from streamid._core.errors import InputError
from streamid._io.importers.opendss.circuit_dump import dump_circuit
from streamid._io.importers.opendss.confinement import confine
from streamid._io.importers.opendss.script_runner import ScriptRunner


def main() -> None:
    request, scratch = json.load(sys.stdin), Path.cwd()
    # OpenDSS prints to the standard output too.
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    dss = _start_opendss(scratch)
    runner = ScriptRunner(dss, scratch, request["encoding"])
    guards = confine(scratch, request["cpu_s"], request["memory_bytes"])
    try:
        runner.run(Path(request["script"]))
        runner.move_to("")
        answer = dump_circuit(dss)
        answer |= {"notes": runner.notes + answer["notes"], "guards": guards}
    except (InputError, OSError, MemoryError, dss.DSSException) as error:
        cause = "OpenDSS: " + error.args[1] if isinstance(error, dss.DSSException) else str(error)
        cause = " ".join(cause.split())[:500] or "the script takes more memory than the limit"
        answer = {"error": f"{runner.place}: {cause}".removeprefix(": ")}
    output.write(json.dumps(answer))
    output.flush()
    # Freeing a large circuit would take as long as reading it.
    os._exit(0)


def _start_opendss(scratch: Path) -> Any:
    # OpenDSSDirect.py does without pandas, whose import would be most of the cost of a small circuit.
    sys.modules["pandas"] = None  # type: ignore[assignment]
    import opendssdirect

    dss: Any = opendssdirect.dss
    for permission in (dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowDOScmd):
        permission(False)
    dss.Basic.DataPath(str(scratch))
    return dss
