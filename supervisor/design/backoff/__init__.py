"""How far inside its limits a plant must run (Kookos and Perkins, 2016; Nabil and others, 2014)."""
