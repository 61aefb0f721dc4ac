"""What users call: the accessor, the functions, `RiskFit` and `simulate`."""
