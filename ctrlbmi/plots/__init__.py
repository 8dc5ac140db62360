"""Figures of designs and solutions."""
