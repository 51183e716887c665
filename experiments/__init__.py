"""Benchmarks and measurements. Run each as `python -m experiments.NAME` from the checkout."""
