"""Tunable blocks: their structures, and their matrices as functions of parameters."""
