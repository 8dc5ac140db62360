"""A loop's poles and responses with their gradients, quickly, for the searches."""
