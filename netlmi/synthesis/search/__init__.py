"""The minimisation of the bound, by constraint generation within a trust region.

There can be millions of edges, but few limit the design. So the solver gets a working set of edges,
its solution is evaluated on all edges, and the violated ones join the set. In reading order:

    start         a first candidate, from a Kalman filter
    working_set   which edges reach the solver
    step          one semidefinite program: a new candidate, a lower bound, dual sensitivities
    safeguards    the margin and the limit on P's condition number, and the rules that tune them
    descent       the loop of steps, and its rules for continuing and stopping
    classes       several Lyapunov matrices, for a polyquadratic design
    stability     the LMIs without signals, and their maximum margin
    existence     whether any design exists
    optimise      the whole search for one criterion
    settling      the fastest decay that can be proved for given gains
"""
