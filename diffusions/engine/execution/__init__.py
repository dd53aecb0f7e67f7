"""Where blocks run: on threads, on a cluster, or between checkpoints."""
