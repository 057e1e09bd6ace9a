"""The record in a file: its format, the older formats, and saving without loss."""
