"""What the other packages share, and that knows nothing of RECIPE. None of it is public."""
