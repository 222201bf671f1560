"""R0 of a pencil: the routes to it, and the checks on what they find."""
