"""The Earth's atmosphere as an absorber."""
