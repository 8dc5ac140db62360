"""The design functions: choose a route, run it, verify, and return a result."""
