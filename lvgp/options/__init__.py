"""Every option, with its default and its one description.

The command line, the signatures of the Python functions and the manual all draw on these.
"""
