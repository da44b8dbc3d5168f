"""What a fit leaves behind: one frozen state, which decides for any group."""
