"""Frames to meaning: decryption, rules, incidents and reports."""
