"""From features and a target to a model. Nothing here knows of folds."""
