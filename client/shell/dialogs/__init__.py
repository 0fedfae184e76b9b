"""What a running command puts before a person: questions, and progress bars.

Importing these is slow, so each is imported only when it is about to be shown.
"""
