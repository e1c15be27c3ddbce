"""The monitor and the learner of every method that finds the grid from its readings alone."""
