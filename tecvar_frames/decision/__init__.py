"""The decision, from one outcome's verdict to the launch over all outcomes."""
