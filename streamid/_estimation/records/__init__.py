"""The utility's records as a prior, corrected by whatever meters there are."""
