"""A simulated cortex and task, built on different assumptions from the decoder's."""
