"""What may be wrong in the records, and how that would show in the readings."""
