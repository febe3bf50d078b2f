"""Rings, squares and floor plans."""
