"""Readers and writers of the files that describe gases and their relaxation."""
