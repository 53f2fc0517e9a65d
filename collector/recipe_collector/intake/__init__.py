"""From JSON lines to the columns of the store."""
