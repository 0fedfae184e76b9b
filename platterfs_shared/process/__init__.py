"""Starting a program, and how it uses the processor and the heap."""
