"""The shell's commands, found by listing this folder.

To add one, decorate a function with `client.shell.language.declaration.command` in any module
here. `help` lists it under the first line of that module's docstring.
"""
