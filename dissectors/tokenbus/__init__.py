"""The RS-485 token bus, after ANSI X3.28-2.5-A4."""
