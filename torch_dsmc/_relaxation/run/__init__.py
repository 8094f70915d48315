"""The forward run: its set-up, its plan for each round, and the loop over time."""
