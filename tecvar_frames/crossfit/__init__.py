"""Folds, the training sample, the fitted models and the table of scores."""
