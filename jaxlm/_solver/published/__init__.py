"""The four published methods, each as its paper has it."""
