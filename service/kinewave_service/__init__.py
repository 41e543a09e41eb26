"""The live service. Its public surface is `kinewave serve`, its sockets and its HTTP routes."""
