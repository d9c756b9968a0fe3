"""Solves on the tape of pyadjoint, and their derivatives."""
