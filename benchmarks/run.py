"""Every benchmark, or those named: `python benchmarks/run.py [NAME...]`. Each prints its tables for docs/."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from engine_experiments import accuracy, awkward, quiet, speed, switching
from threadpoolctl import threadpool_limits

from benchmarks import plan
from benchmarks.records_experiments import corrections, large_feeders, operations, quiet_week
from benchmarks.reporting import chosen


def _script(name: str) -> None:
    subprocess.run([sys.executable, Path(__file__).with_name(name)], check=True)


BENCHMARKS = {
    "accuracy": accuracy.run,
    "switching": switching.run,
    "awkward": awkward.run,
    "quiet": quiet.run,
    "speed": speed.run,
    "corrections": corrections.run,
    "operations": operations.run,
    "quiet-week": quiet_week.run,
    "large-feeders": large_feeders.run,
    "plan": plan.run,
    "kafka": partial(_script, "service_speed.py"),
    "papers": partial(_script, "papers.py"),
}


def main() -> None:
    names = chosen(BENCHMARKS, "benchmark", __doc__)
    with threadpool_limits(1):
        for name in names:
            print(f"\n# {name}", flush=True)
            BENCHMARKS[name]()


if __name__ == "__main__":
    main()
