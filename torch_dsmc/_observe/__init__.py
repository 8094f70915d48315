"""What is read off a run: moments, monitors and checks."""
