"""The regression of voltages on currents, and what it tells before the topology is known."""
