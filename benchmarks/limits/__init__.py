"""The cheapest decision that meets a service level: problems, baselines and their table."""
