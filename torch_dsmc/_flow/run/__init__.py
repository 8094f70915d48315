"""A run: its constants, the forward loop, and what that sums."""
