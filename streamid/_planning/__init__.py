"""What a placement of PMUs would achieve, and where more should go, from the records alone."""
