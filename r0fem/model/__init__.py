"""What the user states: terms, domains, expressions, tables and their files."""
