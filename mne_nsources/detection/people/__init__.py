"""What the people of a group share, and who among them is unlike the others."""
