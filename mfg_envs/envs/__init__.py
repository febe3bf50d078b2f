"""Gymnasium environments of one player against a frozen mean field."""
