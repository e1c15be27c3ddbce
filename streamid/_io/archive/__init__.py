"""Models, events and the frames round each event, kept as Parquet."""
