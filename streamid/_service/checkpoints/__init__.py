"""A grid's state on the state topic, and back."""
