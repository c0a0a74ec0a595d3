"""Compiles whole loops into single functions of machine code, on a CPU. It changes no result beyond rounding.

There XLA runs each operation as a task of its own, and on a small data set the tasks cost more than their arithmetic.
It can also compile a call, loops and all, into one function, which it does by itself only for the tiniest loops.
`regions.py` asks for that wherever it is possible, and `sums.py` makes one pass over the rows serve many sums.
"""
