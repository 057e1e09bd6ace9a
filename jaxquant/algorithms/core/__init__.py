"""What all algorithms share: the interface, the state, the store, validation and the result."""
