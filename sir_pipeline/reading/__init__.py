"""Files as people save them: text, YAML with line numbers, and tables."""
