"""The explanations of a jump in the residual."""
