"""UTTS: the link between a fuel pump's cash register (ÖKC) and its nozzle module (TİM)."""
