"""Tables, however a person, a spreadsheet or a program saved them: cells, then the header, then the values."""
