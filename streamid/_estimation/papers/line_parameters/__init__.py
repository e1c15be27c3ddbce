"""Methods that estimate the parameters of candidate lines."""
