"""Compiled building blocks: vector registers, dense algebra and the thread pool."""
