"""The design problem as data, and the best verified design so far."""
