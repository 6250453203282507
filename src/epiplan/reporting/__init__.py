"""This package words and draws results. `topics/` says what to tell, and printers lay it out.

Each limit on how many sentences, rows or charts are shown is a plain choice. It trades a page that
can be read at once against a look in the result's files, which hold everything.
"""
