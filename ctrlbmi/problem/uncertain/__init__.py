"""Criteria over the whole set of an uncertain model."""
