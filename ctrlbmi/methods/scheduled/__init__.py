"""Gain-scheduled controllers for plants that are affine in measured parameters."""
