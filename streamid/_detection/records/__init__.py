"""Detection with records: each jump of the readings held against every operation and every other cause."""
