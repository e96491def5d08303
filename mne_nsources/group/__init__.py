"""One model of many people. Internal."""
