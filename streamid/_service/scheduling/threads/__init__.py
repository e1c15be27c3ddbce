"""The threads that watch and fit, and which of them goes first."""
