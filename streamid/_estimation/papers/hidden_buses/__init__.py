"""Methods that find junctions without a meter."""
