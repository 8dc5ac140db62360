"""Block diagrams and goals as design problems."""
