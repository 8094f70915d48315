"""Advice on a run, and guards against a silently wrong gradient."""
