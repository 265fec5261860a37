"""Finding, reading and writing an observation's files."""
