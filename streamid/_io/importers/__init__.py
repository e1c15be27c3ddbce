"""The utility's records, from the formats of other tools."""
