"""Detection without records where some load has no meter."""
