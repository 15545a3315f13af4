"""Where the rows live: the protocol that algorithms see, and each form of it."""
