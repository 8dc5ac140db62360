"""Plants, systems and parameters, with their checks and transformations."""
