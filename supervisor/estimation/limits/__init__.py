"""What the estimate says of the limits: their prediction, and the margins to keep inside them."""
