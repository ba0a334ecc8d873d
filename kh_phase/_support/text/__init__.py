"""Files as text, however they were saved and packed, and the numbers in them."""
