"""The live page: what it draws, and the files that draw it."""
