"""Measures the service through a Kafka broker of its own, and prints the tables of docs/performance.md.

python benchmarks/service_speed.py [NAME...]
"""

import os

from service_experiments import day, feeders, holds, large, pair, readings, territory
from service_experiments.rig import own_broker, site_on
from threadpoolctl import threadpool_limits

from benchmarks.reporting import chosen, table

EXPERIMENTS = {
    "json": readings.run,
    "compact": feeders.run_compact,
    "table": feeders.run_table,
    "records": territory.run,
    "quiet": territory.run_quiet,
    "large": large.run,
    "pair": pair.run,
    "holds": holds.run,
    "day": day.run_blind,
    "day-records": day.run_with_records,
}


def main() -> None:
    names = chosen(EXPERIMENTS, "experiment", "Measure the service through Kafka.")
    with threadpool_limits(1), own_broker() as broker:
        for name in names:
            with site_on(broker) as site:
                rows = list(EXPERIMENTS[name](site))
            title = f"## {name} (load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores)"
            table(title, ["Work", "Target", "Measured", "Beside", "Ratio"], rows)


if __name__ == "__main__":
    main()
