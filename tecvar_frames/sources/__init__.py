"""A file per frame library: batches in, results out."""
