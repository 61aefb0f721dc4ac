"""Reads a study's rows, and fits a comparison for each group, outcome and arm."""
