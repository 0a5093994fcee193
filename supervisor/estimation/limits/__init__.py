"""What the estimate says of the limits: their forecast, and the margins to keep inside them."""
