"""Estimation from published figures, alone or beside microdata."""
