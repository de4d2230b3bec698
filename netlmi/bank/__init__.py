"""The gain bank and its HDF5 form."""

from netlmi.bank.data import Bank

__all__ = ["Bank"]
