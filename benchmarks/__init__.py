"""Speed and memory, measured side by side. Run each module with `python -m benchmarks.NAME`."""
