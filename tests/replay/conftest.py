from tests.logs.banks import get_bank_path

__all__ = ["get_bank_path"]
