"""Control structure selection by economics (Kookos, 2005)."""
