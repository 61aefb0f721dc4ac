"""Roles, decoding, checks on values, and encoding."""
