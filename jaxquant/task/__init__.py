"""What the user asks for: the space, the measures, the limits and the budget."""
