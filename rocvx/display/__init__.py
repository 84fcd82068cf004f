"""Text, HTML and pictures. Takes plain numbers and tables, and imports no other stage."""
