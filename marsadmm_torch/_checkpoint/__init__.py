"""What `state_dict` holds, and how that of other releases and optimizers is read."""
