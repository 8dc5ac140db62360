"""Plants as matrix inequalities, each with the way back to a controller."""
