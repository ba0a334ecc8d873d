"""Bond orders, charges and oxidation states, and the parts of a crystal that they imply."""
