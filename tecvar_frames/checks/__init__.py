"""Looks for mistakes in a study."""
