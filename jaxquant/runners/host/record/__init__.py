"""What was asked for and what came back, in the user's units and in float64."""
