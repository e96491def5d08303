"""The benchmark; ``python -m benchmarks`` lists its commands."""
