"""Full-order controllers and lower bounds from Riccati equations."""
