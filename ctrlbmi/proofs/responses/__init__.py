"""Step and impulse responses, enclosed for all time."""
