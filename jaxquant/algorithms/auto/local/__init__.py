"""The search under limits: regression of every raw run in a trust region."""
