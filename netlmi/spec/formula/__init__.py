"""The evaluator for formulas such as [0 1; -k/m -c/m]. It never executes Python code."""
