"""Benchmarks and the experiments of the paper. Run each as `python -m benchmarks.<name>`."""
