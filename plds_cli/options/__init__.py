"""Each option is declared once, for the flag, the YAML key, the Python keyword and the stored record."""
