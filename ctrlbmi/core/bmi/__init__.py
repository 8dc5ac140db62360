"""Bilinear matrix inequalities, and their local, genetic and global solvers."""
