"""What the programs share, other than what crosses a wire. Every name here is private.

display    turning sectors, sizes and tables into text for a person
process    starting a program, and how it uses the processor and the heap
image      the file that holds a disk
host       every call that differs between operating systems
shadowing  the check that no file of the user's hides one of our packages
"""
