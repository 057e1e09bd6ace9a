"""`compare`: a few given decisions on common random numbers, without an optimizer."""
