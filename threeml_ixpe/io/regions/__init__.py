"""The sky plane, shapes in it, and DS9 and CIAO region text."""
