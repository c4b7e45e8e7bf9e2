"""What to buy with a given sum, and what a target would cost."""
