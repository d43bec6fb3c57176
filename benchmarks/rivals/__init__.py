"""The methods that we compare with, where no library has them."""
