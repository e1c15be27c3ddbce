"""Records to their grids' engines, in an order that keeps alarms prompt."""
