"""A corrected model as the fields of the model message."""
