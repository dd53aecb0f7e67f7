"""What can be worked out about a process without simulating it."""
