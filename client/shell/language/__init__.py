"""How a line is read: words and quoting, declarations, and binding one to the other."""
