"""The numbers that a design minimizes or limits. Each has one class, which all methods use."""
