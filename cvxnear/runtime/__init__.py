"""What surrounds a solve: its clock and progress, memory, output streams and Ctrl-C."""
