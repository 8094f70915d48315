"""Collision laws. They describe physics to the backends, and run nothing themselves."""
