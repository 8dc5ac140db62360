"""Worst cases and stability margins of uncertain systems."""
