"""Sexual mixing and HIV transmission in Uganda, after Alsan and Cutler (2012)."""
