"""Where an algorithm meets a simulator."""
