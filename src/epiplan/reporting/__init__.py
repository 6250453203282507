"""A result in words and charts: `topics/` says what there is to tell, and printers lay it out."""
