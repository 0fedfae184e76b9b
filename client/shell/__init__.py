"""The shell. Its layers, top down:

terminal   the prompt, completion and highlighting; never loaded for a script
commands   one function for each command
views      how results are laid out for people
trees      walks and copies of whole directories
engine     sends commands ahead, and prints their answers once they are durable
language   words, quoting, and the declaration of a command
"""
