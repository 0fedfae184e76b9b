"""Checks the snapshots, and keeps them through a repair. The live tree always comes first."""
