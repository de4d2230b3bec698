"""The structure horizon: a timer for each packet, and no scenarios. In reading order:

design       the procedure: solve, verify, and add knots where they lower the bound most
problem      the observable plant with unit signals, and the packets that have a timer
reference    a Kalman filter on regular traffic, which scales every variable
knots        the breakpoints of the piecewise linear matrices
unknowns     weighted sums of matrix variables, and their terms in an LMI
timers       the LMIs of a period that both criteria share, and the working set of grid points
samples      the LMIs of a sample
formulation  the interface of a criterion, and the relaxation of an infeasible program
variance     the LMIs of `std`, from the horizon to the present
hinf         the LMIs of `rms` at the horizon
prediction   the LMIs of `rms`, from the horizon to the present
assemble     converts a solution to a bank, in the user's units
warnings     the warnings about that bank
"""
