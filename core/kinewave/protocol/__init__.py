"""What passes between processes: messages, the journal of them, addresses and keys."""
