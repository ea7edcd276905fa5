"""Live runs: each actor steps its agents on its own clock, and writes only to their neighbours."""
