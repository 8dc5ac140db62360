"""The ways to solve a design problem, and the choice among them."""
