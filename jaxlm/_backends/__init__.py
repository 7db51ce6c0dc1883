"""How a function of one problem runs on a batch. Nothing here knows what the function does."""
