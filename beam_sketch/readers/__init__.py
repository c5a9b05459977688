"""Bytes to blocks and back: the input formats, the stored sketch and the exports."""
