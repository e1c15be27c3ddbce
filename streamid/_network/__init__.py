"""The one representation of a grid: its elements, topology, matrices and power flow."""
