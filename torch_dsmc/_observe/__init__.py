"""What is read off a run: moments, monitors, checks, and means over ranks."""
