"""From data, or from target moments, to a process."""
