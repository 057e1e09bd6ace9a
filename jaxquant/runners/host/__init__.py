"""Optimizations that keep a record on the host: `minimize` and `Study`.

Callers fill the `record` with runs, the `engine` tells it to an algorithm and enters that one's
requests, and a `checkpoint` is the record in a file. The modules beside these four join them.
"""
