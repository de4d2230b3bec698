"""The modes that the sensors cannot observe, and whether a design can do without them."""
