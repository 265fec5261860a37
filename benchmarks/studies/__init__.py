"""Studies of bias and coverage. Run each as `python -m benchmarks.studies.NAME`."""
