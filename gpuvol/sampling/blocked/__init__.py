"""The one-row-at-a-time stages as matrix products, with the same law, for many columns."""
