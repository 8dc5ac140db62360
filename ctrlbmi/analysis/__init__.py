"""Poles, norms and the verification of a closed loop."""
