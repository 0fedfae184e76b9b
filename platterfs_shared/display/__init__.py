"""Turning sectors, sizes and tables into text for a person."""
