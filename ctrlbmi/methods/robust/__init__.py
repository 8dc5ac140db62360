"""Design for uncertain plants."""
