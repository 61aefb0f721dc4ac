"""Each question that a fit answers with a table, and the stacking of those tables."""
