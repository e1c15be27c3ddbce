"""Switch states from the control room: as records of a topic, and as a file."""
