"""The search for the topology where every load has a meter."""
