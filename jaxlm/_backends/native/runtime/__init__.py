"""The processor, compiling, and XLA's call interface and threads."""
