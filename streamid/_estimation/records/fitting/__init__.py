"""The likelihood of the readings under corrected records, and its maximum."""
