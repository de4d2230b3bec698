"""The rate budget: the cheapest sensor rates that meet a bound (the paper's Remark 7)."""
