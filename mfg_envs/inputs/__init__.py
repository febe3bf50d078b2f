"""Checking what users give: numbers, names, text files, and sizes."""
