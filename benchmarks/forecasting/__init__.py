"""Studies of the forecaster's accuracy on public sales. Each is a module to run by hand."""
