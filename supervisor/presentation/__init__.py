"""HTML documents, plots and tables: the parts from which the status page and the reports are made."""
