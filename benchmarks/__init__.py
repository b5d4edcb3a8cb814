"""Long studies. Run one from the project's root, as `python -m benchmarks.split`."""
