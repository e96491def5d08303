"""From a covariance to a whitener at the true rank, and checks of it."""
