"""From voltage to threshold crossings and spike-band power, for files and live sources alike."""
