"""The figures of grids and of the process, for Prometheus and the metrics topic."""
