"""Learning the committor from its one-step equation."""
