"""Finds and names the groups that are harmed, with limits that are corrected for the search."""
