"""The search over segments, which are subgroups that one or two conditions define."""
