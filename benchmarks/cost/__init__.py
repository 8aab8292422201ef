"""What a job will cost, told without running it."""
