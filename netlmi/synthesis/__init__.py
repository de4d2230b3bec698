"""From a spec to a verified bank. docs/solver.md describes the method. In reading order:

api           `netlmi.design`
structures    selects and runs the design procedure of a structure
plan/         resolves the `auto` keys, scales the model and estimates the cost
graph         the procedure for backcast and the delay line: one LMI per edge of a graph
horizon/      the procedure for the horizon: LMIs for each packet's timer
criteria      the LMIs and the design function of each criterion
goals         the gains for one objective and a settling time, and the analysis of other bounds
max_rms       the minimum variance under a cap on rms
lmi/          the LMIs
search/       the algorithms that solve them
diagnosis     the error message if no design exists
assemble      converts a design to a bank, in the user's units
warnings      the warnings about a new bank
innovations   the size of a sensor's innovations, for the warning about wrapped readings
"""
