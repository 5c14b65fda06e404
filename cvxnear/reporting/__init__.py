"""What the doors tell their users: reports, warnings and errors."""
