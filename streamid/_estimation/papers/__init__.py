"""The methods of the literature, by name, under one contract."""
