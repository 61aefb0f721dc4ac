"""The saved file: its container, the encoding of values, and what a fit puts in it."""
