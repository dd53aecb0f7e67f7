"""Tables as people keep them: the block of data is found first, then the header that fits it."""

from diffusions.files.tables.reading import read_table

__all__ = ["read_table"]
