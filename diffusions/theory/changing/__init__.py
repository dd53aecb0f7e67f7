"""Accounts of processes that follow the time, their ensemble, or a row for each particle."""
