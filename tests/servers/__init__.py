"""Real servers for tests and benchmarks. They listen on 127.0.0.1 only."""
