"""The console of a running flow, and the routes that commands use."""
