"""Events in memory, their selection and their timing."""
