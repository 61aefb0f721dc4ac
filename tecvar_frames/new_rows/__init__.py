"""Applies a fit to other rows: predictions, rules, and warnings of drift."""
