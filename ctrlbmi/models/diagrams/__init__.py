"""Block diagrams with named signals, delays and tunable blocks."""
