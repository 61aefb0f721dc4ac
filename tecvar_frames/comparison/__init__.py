"""One fitted comparison, which the search, the checks and every question start from."""
