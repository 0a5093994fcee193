"""`Model.from_fmu`: a model-exchange FMU of FMI 2 or 3, called through CasADi."""
