"""The errors-in-variables likelihood of a given topology, and its posterior."""
