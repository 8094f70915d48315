"""Checks, random numbers, memory and module state: tools without physics."""
