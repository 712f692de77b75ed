"""The plan of a run's jobs, and what each job does."""
