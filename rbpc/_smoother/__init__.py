"""The preconditioner for what the guess leaves: its choice, its set-up and its renewal."""
