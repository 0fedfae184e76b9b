"""The shell. Its layers, top down. Each imports only from the rows below it.

cli                          the command line, which chooses where lines come from
terminal                     the prompt, completion and highlighting; never loaded for a script
commands                     one function for each command
views                        how the inside of the file system is laid out for people
entries, trees               a directory entry as ls shows it; walks and copies of directories
engine                       sends commands ahead, and prints their answers once they are durable
dialogs, glossary, language  questions and progress bars; terms; words, quoting and declarations

Commands are plug-ins. `language.declaration` loads their modules when a command is first looked up,
and knows a command only by what it has declared.
"""
