"""What the operator is told of switchings and devices, and what is still open."""
