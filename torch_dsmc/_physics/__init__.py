"""The physics, written once. Both engines and both backends run it."""
