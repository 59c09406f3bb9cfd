"""The ASIST traffic signal controller protocol, version 2.2."""
