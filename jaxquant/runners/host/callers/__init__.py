"""Making the runs that a record waits for. A caller knows nothing of the optimizer."""
