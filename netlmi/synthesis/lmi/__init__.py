"""The linear matrix inequalities (LMIs) of a design on the scenario graph.

An edge of the graph is a scenario that leaves a node, and each edge has one LMI. In reading order:

    supply_rate   the LMI of each criterion, as data
    problem       the problem, and a candidate for its variables
    evaluate      the evaluation of a candidate on every edge, and the optimal gains
    whitening     an edge's matrices in well-scaled coordinates
    blocks        the conversion to the blocks of a semidefinite program, and back
    polynomial    gains that are polynomials in the gap and the delays
    variance      the objective of the criterion variance

As in a bank, P is the Lyapunov matrix after an update (the exit matrix), and R the one that the
gap before it starts from (the entry matrix).
"""
