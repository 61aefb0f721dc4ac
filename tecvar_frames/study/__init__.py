"""The loop over groups, outcomes and arms."""
