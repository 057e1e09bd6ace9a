"""A regular package, so that worker processes find it and not a library's own `tests`."""
