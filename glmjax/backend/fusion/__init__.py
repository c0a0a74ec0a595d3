"""Compiles whole loops into single functions of machine code, on a CPU. It changes no result beyond rounding.

There XLA runs each operation as a task of its own, and on a small data set the tasks cost more than their arithmetic.
But a call that is marked `xla_cpu_small_call` becomes one function, loops and all. XLA marks only the tiniest loops.
`regions.fused`, the way in, marks all that it can, and `sums.py` makes one pass over the rows serve many sums.
`devices.fuses` says where this is used.
"""
