"""The sample store, and each algorithm as a short composition of the blocks."""
