"""SIMD kernels for numba, written as Python that runs once to emit LLVM vector code.

Inside a `@kernel`, arguments are traced: arrays become `Pointer`s, numbers become `Value`s and
named tuples keep their field names. `span`, `when` and `Cell` are the run-time loop, branch and
variable. Plain `for` and `if` act while tracing, so they unroll and specialise. LLVM maps the
vectors onto whatever SIMD the CPU has.
"""
