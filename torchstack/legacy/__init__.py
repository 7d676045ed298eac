"""All that is needed to open what releases 1 to 3 stored. Nothing imports it until such data is met.

An old pickle is laid out as the file of its time, and an old file is turned into today's document. So only `files`
follows a change in the format, and nothing here follows a change in the package's private classes.
"""
