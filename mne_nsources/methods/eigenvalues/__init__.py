"""The methods that count from eigenvalues, without a forward. Internal."""
