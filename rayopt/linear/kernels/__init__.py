"""Fitting with a kernel: agents agree on `landmarks`, and `mapping` turns rows into features."""
