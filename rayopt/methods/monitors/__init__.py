"""Watching an iterative run: cheap readings say when a bound from `stopping` is worth its rounds."""
