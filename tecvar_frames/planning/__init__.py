"""Finds how large a study must be, from past rows that have no treatment."""
