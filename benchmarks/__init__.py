"""Speed and accuracy, each measured beside a peer or a baseline in the same run."""
