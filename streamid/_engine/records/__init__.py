"""The method `records`: the monitor and the learner of a grid whose model is given."""
