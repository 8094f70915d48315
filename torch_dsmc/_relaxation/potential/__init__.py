"""The potential g, whose gradient is gamma. Its changes in a collision weigh the score."""
