"""The method `records` on simulated OpenDSS circuits."""
