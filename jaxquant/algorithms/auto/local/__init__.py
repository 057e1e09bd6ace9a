"""The local search: regression of every raw run in a trust region."""
