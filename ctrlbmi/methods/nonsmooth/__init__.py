"""Nonsmooth descent from many starts."""
